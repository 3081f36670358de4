"""The replies of followers that are linear programs: vertices, found without a barrier."""
