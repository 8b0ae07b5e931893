"""A user's own model: parameters, data and a plain JAX function."""
