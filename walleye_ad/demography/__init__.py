"""Ages, growth and mortality, from samples of fish."""
