"""What PETSc's factorisations must be told, so that a Cholesky factor shows whether its matrix is definite."""

from typing import Any

import petsctools
from firedrake.petsc import PETSc

NEGATIVE_PIVOTS = 12  # the entry of MUMPS's INFOG that counts them
PACKAGE_OPTIONS: dict[str, dict[str, Any]] = {
    "petsc": {"pc_factor_mat_ordering_type": "amd", "pc_factor_zeropivot": 0, "pc_factor_shift_type": "none"},
    # Without final_ll, it factors small indefinite matrices in silence.
    "cholmod": {"mat_cholmod_final_ll": True, "mat_cholmod_final_asis": False, "mat_cholmod_print": 0},
    # Three times the estimated memory, for delayed pivots; and no ScaLAPACK, which would not count negative ones.
    "mumps": {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_13": 1},
}


def set_up(ksp: PETSc.KSP, options: petsctools.OptionsManager) -> None:
    """Set a KSP up for the first time, which is the only time that a factor reads its own options."""
    options.set_from_options(ksp)
    with options.inserted_options():
        ksp.setUp()
