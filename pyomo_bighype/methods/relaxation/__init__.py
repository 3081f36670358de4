"""The leader's search over blocks of followers, on a relaxation of their optimality."""
