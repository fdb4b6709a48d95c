"""PyPSA networks. PyPSA itself is never imported here."""
