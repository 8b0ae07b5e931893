"""Other programs' input files, turned into a model file with tidy tables."""
