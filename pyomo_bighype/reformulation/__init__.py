"""Pyomo transformations that write the followers' KKT conditions into the model.

Stored pickles name `transformation.Entry` and `writer._Members`, so those two must not move.
"""
