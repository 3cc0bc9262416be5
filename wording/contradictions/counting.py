"""A released name. Only the clock's reasoning is checked against its answer."""
