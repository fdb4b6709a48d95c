"""The measures of stability, with their gradients. They have no Pyomo."""
