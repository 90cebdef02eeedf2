"""What the methods that move the inputs share: the identity, its solves and baselines."""
