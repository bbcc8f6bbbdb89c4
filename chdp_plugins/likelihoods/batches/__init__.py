"""What the likelihoods share in allowing for batches."""
