"""The distributions of one variable."""
