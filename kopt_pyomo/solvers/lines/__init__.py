"""The searches for a plan of new lines."""
