"""The files that the example models read and write."""
