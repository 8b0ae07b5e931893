"""`python -m walleye_ad` is the `walleye-ad` command."""

import sys

from .cli import main

sys.exit(main())
