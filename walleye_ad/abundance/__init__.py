"""Abundance from marks and recaptures, by formula."""
