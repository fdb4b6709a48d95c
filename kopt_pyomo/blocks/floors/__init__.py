"""Floors: a measure, a level and its outages, as a solver sees them."""
