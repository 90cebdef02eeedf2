"""Cuts a path into the steps that a field in stages holds one at a time."""
