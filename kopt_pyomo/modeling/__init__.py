"""The Pyomo layer: the grey box, the stability block, constraint sets and whole models."""
