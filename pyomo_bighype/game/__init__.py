"""The game as arrays and functions. Nothing here knows Pyomo."""
