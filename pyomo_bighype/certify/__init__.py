"""The tests that an answer must pass before a solver reports it."""
