"""The yearly round: start a model, check its input, assess the stock, and explain what has changed."""
