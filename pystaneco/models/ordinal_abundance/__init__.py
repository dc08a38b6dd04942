"""Potential and actual abundance over a grid, from ordinal classes."""
