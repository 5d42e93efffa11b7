"""Monte Carlo comparisons of sampling designs."""
