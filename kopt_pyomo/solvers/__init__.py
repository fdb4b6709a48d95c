"""IPOPT through cyipopt, tangent cuts, and the other methods."""
