"""The followers' equilibrium y*(x), its adjoint, and the cuts that keep it in existence."""
