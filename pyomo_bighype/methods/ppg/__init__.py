"""The paper's algorithm, with projected pseudo-gradient steps as its inner loop."""
