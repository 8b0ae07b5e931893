"""The numerical core: arrays in, arrays out. It knows no labels, tables or particular model."""
