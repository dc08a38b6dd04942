"""A module for each model, named as its folder is. Each has `cases()`, which gives at least 30."""
