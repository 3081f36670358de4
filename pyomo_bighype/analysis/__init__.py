"""The public functions that inspect a model without solving the leader's problem."""
