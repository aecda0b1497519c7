import sys

from mlsc_firedrake.command.main import main

sys.exit(main())
