"""With Σω = 0 as the only constraint, λ₂ rises to that of the graph itself."""

import kopt_pyomo as kopt

result = kopt.optimize(kopt.load("rts96").stressed(0.9), kopt.Unconstrained())
print(result.history[["lambda2", "omega_l2"]])
print(f"{result.status}: λ₂ = {result.lambda2:.7f}, graph λ₂ = {result.lambda2_graph:.7f}")
