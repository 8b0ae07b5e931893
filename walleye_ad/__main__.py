"""`python -m walleye_ad` is the `walleye-ad` command."""

from .cli import command

command()
