"""The `walleye-ad` command. Each command imports little until it has work to do, so that help comes at once."""

from .process import command, main

__all__ = ["command", "main"]
