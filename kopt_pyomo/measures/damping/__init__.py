"""The damping of the detailed model: its modes, and their gradient."""
