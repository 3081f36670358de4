"""An interior-point method on the KKT conditions of all followers together."""
