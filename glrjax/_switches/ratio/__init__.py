"""Rewrites a model for the likelihood ratio method, and makes its smoothed twin."""
