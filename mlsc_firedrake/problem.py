"""The class that users subclass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .errors import InputError
from .settings import Settings


class Problem:
    """A PDE with random inputs: find u with F(u; v, y) = 0 for all v, and the mean of a goal J(u, y).

    Set ``distribution`` and define ``mesh``, ``residual`` and ``goal``. The methods are called again
    for every adapted mesh, which a form finds as ``u.ufl_function_space().mesh()``. In them ``y[i]``
    is a UFL scalar in the distribution's own units.
    """

    distribution: Any = None  # a chaospy distribution of independent parameters
    parameter_names: Sequence[str] | None = None  # for tables and plots
    solver_parameters: Mapping[str, Any] | None = None  # as in Firedrake; the dual solve uses them too
    presets: Mapping[str, Settings] = {}  # methods of this problem's own, by name
    default_tolerance: float | None = None  # for `mlsc run` without --tolerance

    def mesh(self, comm: Any) -> Any:
        """A coarse mesh of intervals, triangles or tetrahedra, made on the communicator ``comm``."""
        raise self._missing("mesh(self, comm)")

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        """The form F(u; v), linear in v."""
        raise self._missing("residual(self, u, v, y)")

    def goal(self, u: Any, y: Any) -> Any:
        """A 0-form, or a dict of named 0-forms."""
        raise self._missing("goal(self, u, y)")

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        """A list of ``DirichletBC``."""
        return []

    def function_space(self, mesh: Any, degree: int) -> Any:
        """The space of u. Every part of it must grow with ``degree``, which the solver chooses."""
        from firedrake import FunctionSpace

        return FunctionSpace(mesh, "Lagrange", degree)

    def deformation(self, x: Any, y: Any) -> Any:
        """Where the nominal point ``x`` lies in the random domain, as a UFL vector; None for a fixed domain."""
        return None

    def initial_guess(self, V: Any, y: Any) -> Any:
        """Where Newton's method starts, as a UFL expression; None for zero."""
        return None

    def derived_goals(self, goals: Any, y: Any) -> Any:
        """Optional: a number, an array or a dict of those, from one sample's goals and parameters as plain numbers.

        Tolerances and results then refer to it, as to a norm, a ratio or a difference of the goal's integrals.
        """
        return goals

    def _missing(self, signature: str) -> InputError:
        return InputError(f"{type(self).__name__} has no method {signature}; define it")
