"""The leader's search against followers that are linear programs."""
