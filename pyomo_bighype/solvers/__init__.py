"""Pyomo's solver protocol: options, log, results and loading."""
