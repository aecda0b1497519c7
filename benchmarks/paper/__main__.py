"""Reproduce section 3 of the paper: `scripts/python -m benchmarks.paper [quick|standard|full]`.

Writes tables, with the paper's figures beside ours, and plots to benchmarks/results/paper/SIZE/.
"""

import sys

SIZE = sys.argv.pop() if sys.argv[1:] else "standard"  # Firedrake would hand it to PETSc

from .plan import PLANS  # noqa: E402
from .sections import write_all  # noqa: E402

if SIZE not in PLANS:
    sys.exit(f"choose from: {', '.join(PLANS)}")
print(write_all(SIZE))
