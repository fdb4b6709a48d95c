"""System strength: the generalised short-circuit ratio (gSCR), intact and after outages."""
