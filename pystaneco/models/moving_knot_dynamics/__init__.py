"""The dynamic-resolution model: a thin-plate spline with fixed and moving knots."""
