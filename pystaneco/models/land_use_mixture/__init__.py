"""Which land use drives water quality at each monitoring site."""
