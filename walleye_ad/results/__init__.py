"""Fits, posteriors, comparisons and analyses, under the user's labels."""
