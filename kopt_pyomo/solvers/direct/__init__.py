"""Methods that work on λ₂ directly, without a Pyomo model: the paper's, SciPy's and the SDP."""
