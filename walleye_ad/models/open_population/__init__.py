"""Survival, movement and abundance in an open population, from the histories of marked animals."""
