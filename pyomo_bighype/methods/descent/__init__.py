"""The default method: hypergradient descent on ever less smoothed equilibria."""
