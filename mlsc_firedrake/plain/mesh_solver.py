"""The plain solver on one mesh, for one sample after another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.core.numerics import Array, over_ranks
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.quadrature import polynomial_degree, users_rule_degree
from mlsc_firedrake.forms.validation import finite
from mlsc_firedrake.solvers.bands import BandScan, scan_of
from mlsc_firedrake.solvers.diffusivity import DiffusivityCheck, signs_of

from .assemblers import assembler_for
from .equations import Equations
from .meshes import prolongation_to
from .obstacles import Penetration
from .stopping import SMALL_RESIDUAL


class PlainSolver:
    """This class is for stationary problems. Another kind overrides ``values``, and what else it needs."""

    min_dofs = 0  # of level 0

    def __init__(self, builder: FormBuilder, forms: Forms) -> None:
        self.builder = builder
        self.forms = forms
        self.signs = signs_of(builder, lambda: forms)
        self.assembler = assembler_for(builder, _coercive(forms, self.signs) if forms.bounds else forms)

    @classmethod
    def first(cls, builder: FormBuilder, forms: Forms) -> PlainSolver:
        """Make the solver of the coarsest mesh, from forms that are at the typical y. The others follow from it."""
        return cls(builder, forms)

    def on(self, forms: Forms, level: int) -> PlainSolver:
        """Make a solver like this one for forms on a mesh that was refined ``level`` times."""
        return type(self)(self.builder, forms)

    def time_steps(self, level: int) -> int:
        """Count the steps that a sample of that level takes, roughly."""
        return 1

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.builder.problem, self.assembler, abs(self.signs) if self.forms.bounds else self.signs)

    @cached_property
    def diffusivity(self) -> DiffusivityCheck:
        return DiffusivityCheck(self.builder, self.forms, self.signs, is_fixed=True)

    @cached_property
    def _band_scan(self) -> BandScan | None:
        if not self.iterates:
            return None
        integrals = expand_derivatives(self.forms.residual).integrals_by_type("cell")
        rules = [users_rule_degree(integral, polynomial_degree(integral.integrand())) for integral in integrals]
        return scan_of(self.forms, int(max(map(np.max, rules), default=0)))

    @cached_property
    def penetration(self) -> Penetration:
        return Penetration(self.forms)

    def band_error(self) -> float:
        """Return the share that quadrature gets wrong of a narrow band of the present u, in which a term acts."""
        return min(over_ranks(self.forms.u.comm, self._band_scan.shares().sum()), 1) if self._band_scan else 0.0

    @property
    def iterates(self) -> bool:
        """Whether it starts from a guess, which a coarser solution would improve."""
        return not self.equations.is_linear

    def solve(self, y: Array, coarser: fd.Function | None = None) -> Array:
        """Return the goal's integrals at y."""
        self.builder.y.set(y)
        self.assembler.peaks.forget()
        with self.diffusivity.checking(y):
            return finite(self.values(coarser), "the goal")

    def values(self, coarser: fd.Function | None) -> Array:
        """Solve, from a ``coarser`` solution if that works, and assemble the goal."""
        if coarser is None or not self._solve_from(coarser):
            if self.iterates:
                self.forms.set_initial_guess()
            else:
                self.forms.u.zero()
            self.equations.solve()
        return np.array(list(map(self.assembler.goal, range(len(self.forms.goals)))))

    @cached_property
    def _prolong(self) -> Callable[[fd.Function], object]:
        return prolongation_to(self.forms.u)

    def _solve_from(self, coarser: fd.Function) -> bool:
        """Tell whether a solve from there has worked. A small residual is one beside that of the user's guess."""
        forms = self.forms
        snes = self.equations.snes
        try:
            forms.set_initial_guess()
            self.assembler.impose_conditions()
            residual = self.assembler.residual()
            first_residual = np.nan_to_num(np.sqrt(over_ranks(forms.u.comm, residual @ residual)), posinf=0)
            snes.atol = SMALL_RESIDUAL * first_residual
            self._prolong(coarser)
            self.equations.solve()
        except StopRun:
            raise
        except Exception:  # Firedrake has many ways to say that it cannot prolong in a space
            return False
        finally:
            snes.atol = 0
        return True


def _coercive(forms: Forms, signs: Array) -> Forms:
    """Turn round the equations that were written as f v - a(u, v), since the sign says which way a bound may push."""
    if signs.min() >= 0:
        return forms
    (v,) = forms.residual.arguments()
    factors = np.where(signs < 0, -1, 1).reshape(v.ufl_shape).tolist()
    turned = ufl.elem_mult(ufl.as_tensor(factors), v) if v.ufl_shape else -v
    return replace(forms, residual=ufl.replace(forms.residual, {v: turned}))
