"""Any Stan program, with its data block filled by name from a formula and a table."""
