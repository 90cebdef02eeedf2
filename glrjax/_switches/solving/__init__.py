"""Solves each comparison for an input of its own, to condition on the others."""
