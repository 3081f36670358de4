"""Pictures of a solve. They need the extra `plot`."""
