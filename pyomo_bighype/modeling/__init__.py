"""The components that users declare."""
