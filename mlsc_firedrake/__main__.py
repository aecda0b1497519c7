"""``python -m mlsc_firedrake`` is the ``mlsc`` command."""

import sys

from .command.main import main

sys.exit(main())
