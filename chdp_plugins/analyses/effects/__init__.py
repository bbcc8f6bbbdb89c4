"""Which kinds change with a study's design, with the sample as the unit."""
