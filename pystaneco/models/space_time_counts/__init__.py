"""Zero-inflated counts in boxes and periods, with spatially varying effects."""
