"""The followers' KKT conditions as a mixed-integer program, and the solvers that take it."""
