"""NumPyro's distributions as inputs."""
