"""One module of cases for each model."""
