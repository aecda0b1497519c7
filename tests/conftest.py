import os
import sys

from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
del sys.argv[1:]  # Firedrake would hand pytest's options to PETSc
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
