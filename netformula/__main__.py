"""`python -m netformula`."""

import sys

from netformula.cli import main

sys.exit(main())
