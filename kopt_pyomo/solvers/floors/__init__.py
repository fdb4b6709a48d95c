"""The loops that keep the floors of a model around any solver."""
