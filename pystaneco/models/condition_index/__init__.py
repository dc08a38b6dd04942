"""One ranked condition score from ordinal and continuous field metrics."""
