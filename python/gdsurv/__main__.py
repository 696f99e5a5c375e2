"""``python -m gdsurv`` is the ``gdsurv`` command."""

import sys

from gdsurv.cli import main

sys.exit(main())
