"""Independent blocks of constraints, joined only by a convex cost in a few sums."""
