"""Diagnostics."""

from .check import check
from .report import Report
