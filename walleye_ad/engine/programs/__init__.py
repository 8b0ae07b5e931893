"""Compiling, and keeping what is compiled."""
