"""Ages, growth, mortality and depletion, from samples of fish."""
