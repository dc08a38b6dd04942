"""Correlated, zero-heavy counts with smooth effects."""
