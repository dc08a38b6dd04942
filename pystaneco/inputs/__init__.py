"""Tables, checks, formulas, coordinates and time: what the user brings, made safe to model."""
