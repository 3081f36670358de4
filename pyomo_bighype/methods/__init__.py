"""The methods that solve a game, and the parts that they share."""
