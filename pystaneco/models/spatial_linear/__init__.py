"""The spatial linear model."""
