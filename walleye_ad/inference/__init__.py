"""Fitting, and all that follows from a fit. Nothing here knows a particular model."""
