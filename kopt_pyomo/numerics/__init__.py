"""Flows, spectra, derivatives and dynamics on plain arrays. Nothing here imports Pyomo."""
