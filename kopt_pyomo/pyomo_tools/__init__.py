"""Tools for Pyomo models that know no grid."""
