"""Weight priors: C-HDP, HDP and DDP, and their rivals."""
