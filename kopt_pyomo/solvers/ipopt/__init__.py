"""IPOPT through cyipopt: `SolverFactory("kopt")`, and the default method of `optimize`."""
