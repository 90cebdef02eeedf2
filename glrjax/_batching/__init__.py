"""Runs a function of one run on a batch of runs."""

from .batching import Hoisted, map_rows
