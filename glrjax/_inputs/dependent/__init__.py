"""Copulas, and correlated normal vectors."""
