"""Turns a graph's `jax.random` calls into inputs, and its open-ended loops into capped ones."""

from .loops import MOST_STEPS
from .simulator import Lifted, Simulator, lift, stand_in
