"""A spatial catch-at-age assessment, fitted together with its tagging data."""
