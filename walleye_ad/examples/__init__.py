"""The bundled studies. Each is a module with `run(out, ...)`, which says whether it succeeded."""
