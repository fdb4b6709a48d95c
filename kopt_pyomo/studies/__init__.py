"""Studies made of many analyses or solves."""
