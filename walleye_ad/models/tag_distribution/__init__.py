"""The monthly distribution of a stock among regions, from tag returns."""
