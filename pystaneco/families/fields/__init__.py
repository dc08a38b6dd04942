"""One response observed over space and time: what the models of dynamics share."""
