"""Importance sampling: how far a run is from a rare event, the search for it, and the weights."""
