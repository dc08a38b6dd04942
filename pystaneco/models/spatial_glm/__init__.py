"""Presence, counts and biomass in space and time."""
