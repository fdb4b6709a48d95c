"""A new pandapower net for a network that did not come from one."""
