"""The abundance of a closed population, from capture histories (Otis and others 1978; Huggins 1989)."""
