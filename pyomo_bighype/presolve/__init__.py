"""Reductions of a game, each with the step that undoes it."""
