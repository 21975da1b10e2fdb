"""The three noise models, and estimating and checking them."""
