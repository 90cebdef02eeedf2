"""Finds each jump and kink, and a function that is zero where it lies."""
