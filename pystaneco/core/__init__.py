"""What every model and fit shares."""
