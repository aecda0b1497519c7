"""The class that users subclass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .settings import Settings

if TYPE_CHECKING:
    from firedrake import (
        Constant,
        DirichletBC,
        EquationBC,
        Form,
        Function,
        MeshGeometry,
        MixedVectorSpaceBasis,
        VectorSpaceBasis,
    )
    from firedrake.functionspaceimpl import WithGeometry
    from mpi4py.MPI import Comm
    from ufl import Argument
    from ufl.core.expr import Expr

    from .core.layout import Figure
    from .core.numerics import Array


class Problem:
    """A PDE with random inputs: find u with F(u; v, y) = 0 for all v, and the mean of a goal J(u, y).

    Set ``distribution`` and define ``mesh``, ``residual`` and ``goal``. The methods are called again
    for every adapted mesh, which a form finds as ``u.ufl_function_space().mesh()``. In them ``y[i]``,
    or ``y["name"]``, is a UFL scalar in the distribution's own units.
    """

    distribution: Any = None  # a chaospy or SciPy law, or a list or dict of laws and numbers
    parameter_names: Sequence[str] | None = None  # for tables and plots
    solver_parameters: Mapping[str, Any] | None = None  # as in Firedrake, for the plain road
    appctx: Mapping[str, Any] | None = None  # likewise
    presets: Mapping[str, Settings] = {}  # methods of this problem's own, by name
    default_tolerance: float | Mapping[str, float] | None = None  # for `mlsc run` without --tolerance

    def mesh(self, comm: Comm) -> MeshGeometry:
        """The first mesh, made on the communicator ``comm``."""
        raise self._missing("mesh(self, comm)")

    def residual(self, u: Function, v: Argument, y: Constant, /) -> Form:
        """The form F(u; v), linear in v."""
        raise self._missing("residual(self, u, v, y)")

    def goal(self, u: Function, y: Constant, /) -> Form | Sequence[Form] | Mapping[str, Form | Sequence[Form]]:
        """A 0-form, a list of them, or a dict of those by name."""
        raise self._missing("goal(self, u, y)")

    def derived_goals(self, goals: Figure, y: Array) -> Figure:
        """Optional: a number, an array or a dict of those, from one sample's goals and parameters as plain numbers.

        Tolerances and results then refer to it, as to a norm, a ratio or a difference of the goal's integrals.
        """
        return goals

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> Sequence[DirichletBC | EquationBC]:
        """For an ``EquationBC``, the unknown is any new ``Function(V)``."""
        return []

    def function_space(self, mesh: MeshGeometry, degree: int) -> WithGeometry:
        """The space of u. For the adaptive road every part must grow with ``degree``, which the solver chooses."""
        from firedrake import FunctionSpace

        return FunctionSpace(mesh, "Lagrange", degree)

    def deformation(self, x: Expr, y: Constant) -> Expr | None:
        """Where the nominal point ``x`` lies in the random domain, as a UFL vector; None for a fixed domain."""
        return None

    def initial_guess(self, V: WithGeometry, y: Constant) -> Expr | None:
        """Where Newton's method starts, as a UFL expression; None for zero."""
        return None

    def bounds(self, V: WithGeometry, y: Constant) -> tuple[Expr | None, Expr | None]:
        """The least and the greatest value of u, as for an obstacle."""
        return None, None

    def nullspace(self, V: WithGeometry) -> VectorSpaceBasis | MixedVectorSpaceBasis | None:
        """As the argument of Firedrake's ``solve``."""
        return None

    def near_nullspace(self, V: WithGeometry) -> VectorSpaceBasis | MixedVectorSpaceBasis | None:
        """Likewise."""
        return None

    def _missing(self, signature: str) -> InputError:
        return InputError(f"{type(self).__name__} has no method {signature}; define it")


class Transient(Problem):
    """A problem in time, from t = 0. Its residual holds Irksome's ``Dt(u)``, and ``t`` is a UFL scalar.

    The goal is taken at ``times``. If that is a list, each figure has an entry for each, along its first axis.
    """

    times: float | Sequence[float] | Array | None = None

    def initial_value(self, V: WithGeometry, y: Constant) -> Expr | None:
        """u at t = 0, as a UFL expression, a Function, or a list with one for each part; None for zero."""
        return None

    def residual(self, u: Function, v: Argument, y: Constant, t: Constant, /) -> Form:  # type: ignore[override]
        raise self._missing("residual(self, u, v, y, t)")

    def goal(  # type: ignore[override]
        self, u: Function, y: Constant, t: Constant, /
    ) -> Form | Sequence[Form] | Mapping[str, Form | Sequence[Form]]:
        """As for a ``Problem``. ``over_time`` makes a form its integral from 0 to t."""
        raise self._missing("goal(self, u, y, t)")

    def boundary_conditions(  # type: ignore[override]
        self, V: WithGeometry, y: Constant, t: Constant
    ) -> Sequence[DirichletBC | EquationBC]:
        return []


class Eigenproblem(Problem):
    """Find λ and u with stiffness(u, v) = λ mass(u, v) for all v. Both forms must be symmetric.

    The goal is the lowest ``count`` eigenvalues in rising order, zero ones included; a number if ``count`` is 1.
    """

    count: int = 1

    def stiffness(self, u: Argument, v: Argument, y: Constant, /) -> Form:
        raise self._missing("stiffness(self, u, v, y)")

    def mass(self, u: Argument, v: Argument, y: Constant, /) -> Form:
        """For buckling, the geometric stiffness under the reference load."""
        raise self._missing("mass(self, u, v, y)")


BASES = (Transient, Eigenproblem, Problem)
