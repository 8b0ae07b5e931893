"""Closed-loop evaluation of management procedures (Berger 2011, chapter 4)."""
