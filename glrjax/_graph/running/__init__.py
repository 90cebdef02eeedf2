"""Compiles programs, keeps them, and runs them on a CPU's threads."""
