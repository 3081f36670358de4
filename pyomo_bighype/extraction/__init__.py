"""From a Pyomo model to a `Game`."""
