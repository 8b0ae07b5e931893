"""Which release this is, and when it was imported."""

import time

__version__ = "1.1.0"
IMPORTED_AT = time.time()  # by which kept programs tell whether the code has changed under a running Python
