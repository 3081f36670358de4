"""Local optimisation over the followers' active sets, where the problem is smooth."""
