"""Linear and quadratic programs, projections and factorisations. Nothing here knows a game."""
