"""Finds the discrete draws, and scores them."""
