"""What any regression model can use."""
