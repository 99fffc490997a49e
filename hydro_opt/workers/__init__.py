"""Worker processes, and the pool that manages them."""

import logging

# Not in the package's own `__init__`, which runs before the command can see to Ctrl-C.
logging.getLogger("hydro_opt").addHandler(logging.NullHandler())
