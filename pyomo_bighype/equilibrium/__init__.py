"""The followers' equilibrium y*(x), and its derivatives. Nothing here knows Pyomo."""
