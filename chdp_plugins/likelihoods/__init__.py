"""Component likelihoods, each with its own analyses."""
