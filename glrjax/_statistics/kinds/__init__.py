"""The statistics that users make, each a formula in the means of its runs."""
