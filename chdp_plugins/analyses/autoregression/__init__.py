"""What is read off a fit of the vector autoregression."""
