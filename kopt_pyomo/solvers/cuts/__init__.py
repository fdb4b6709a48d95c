"""Outer approximation: `SolverFactory("kopt.cuts")`."""
