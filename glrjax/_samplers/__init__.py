"""Samplers: a key and a range of sample indices in, uniforms out."""

from .base import AbstractSampler
from .lattice import Lattice
from .monte_carlo import MonteCarlo
from .sobol import Sobol
from .words import scramble
