"""Decides, on the host, whether a statistic needs importance sampling."""
