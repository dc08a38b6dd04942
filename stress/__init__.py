"""Awkward data for every model, fitted at the defaults: `python -m stress`."""
