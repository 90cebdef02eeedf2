"""Diagnostics."""

from .check import check
from .report import Report

__all__ = ["Report", "check"]
