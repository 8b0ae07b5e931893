"""Reporting rates from reward tags (Vandergoot 2014, chapter 2; Cadigan and Brattey 2008)."""
