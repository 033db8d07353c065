"""What is maximised: the problem, its options, the likelihood, and the parameters users see."""
