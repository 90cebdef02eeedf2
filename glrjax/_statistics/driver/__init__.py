"""Plain Python on the host: identify a call, choose its estimator, run it, and judge it."""
