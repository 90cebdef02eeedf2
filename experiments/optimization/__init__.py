"""Worked optimization problems, and a comparison with other stochastic gradients."""
