"""Linear cuts in place of a stability block's grey box."""
