"""The leader's loop: steps, continuation, cuts, starts and the finish. No Pyomo."""
