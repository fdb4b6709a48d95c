"""Egret's model data."""
