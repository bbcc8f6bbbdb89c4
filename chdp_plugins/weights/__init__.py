"""Weight priors: C-HDP, HDP and DDP."""
