"""λ₂ in Pyomo: each state's flow and grey box, and the cuts that can replace them."""
