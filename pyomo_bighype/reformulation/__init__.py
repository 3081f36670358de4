"""The bilevel problem as a single-level one, through the followers' KKT conditions."""
