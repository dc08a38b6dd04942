"""Work that spans fits: comparison, cross-validation, batches and loading."""
