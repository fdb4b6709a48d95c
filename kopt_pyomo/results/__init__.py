"""What a study reports, recomputed from the point itself."""
