import os
import sys

from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
arguments, sys.argv = sys.argv, sys.argv[:1]  # Firedrake would hand pytest's options to PETSc
import firedrake  # noqa: E402, F401

sys.argv = arguments
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
