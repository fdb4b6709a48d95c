"""The problem of `optimize`: its levers, floors and objective, and its Pyomo model."""
