"""Quantile functions that have no closed form, read from tables."""
