"""The built-in kernels, likelihoods, weight priors and updates."""
