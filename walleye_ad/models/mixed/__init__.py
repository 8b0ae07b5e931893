"""Generalised linear mixed models, from a formula."""
