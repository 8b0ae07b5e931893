"""What any model is to the rest of the library: its definition, and the design that this assembles."""
