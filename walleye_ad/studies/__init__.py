"""Many fits at once: batches, simulation studies and the design of tagging programmes."""
