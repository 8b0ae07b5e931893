"""Summaries, plots and the HTML report. They take tidy tables, and know no model."""
