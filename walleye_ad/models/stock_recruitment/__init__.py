"""A curve of recruits against spawners, fitted to a table of them or to an assessment's estimates."""
