"""Example models. Each runs as a script, and has a `build` function to import."""
