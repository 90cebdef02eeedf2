"""Estimators that weight a run by a score, and solve for nothing."""
