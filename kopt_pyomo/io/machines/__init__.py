"""Machine data: read it, and make the machines nodes of a network."""
