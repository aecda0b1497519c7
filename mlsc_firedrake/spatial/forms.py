"""Calls the user's problem, and turns what is wrong with its answers into messages."""

from __future__ import annotations

import numbers
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..errors import InputError
from ..problem import Problem
from ..sample import after_user_code
from ..stochastic.parameters import Parameters
from . import internals
from .expressions import terminals

FOREIGN_MESH = (
    "a form uses a mesh of its own. Take the current one, mesh = u.ufl_function_space().mesh(), "
    "and bring data from another mesh over with Function(FunctionSpace(mesh, ...)).interpolate(data)"
)


class ParameterVector(fd.Constant):
    """The ``y`` of the forms: one Constant, so that a kernel compiles once for all samples."""

    was_read = False  # did the user's code take its numbers, as in float(y[0])?

    def __repr__(self) -> str:
        """Without the values: UFL orders factors by this text, and each new order is a new kernel."""
        return "y"

    def __getitem__(self, key: Any) -> Any:
        size = self.ufl_shape[0]
        if isinstance(key, slice):
            return ufl.as_vector([self[i] for i in range(size)[key]])
        if isinstance(key, numbers.Integral):
            if not -size <= int(key) < size:
                raise InputError(
                    f"y[{key}] is out of range: the distribution has {size} parameter{'s' * (size > 1)}, "
                    f"so the last is y[{size - 1}]"
                )
            key = int(key) % size
        return super().__getitem__(key)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        self.was_read = True
        return super().evaluate(*args)

    def values(self) -> Any:
        self.was_read = True
        return super().values()


def checked_parameters(problem: Problem) -> Parameters:
    if isinstance(problem, type) and issubclass(problem, Problem):
        raise InputError(f"give an instance of the problem, {problem.__name__}(), and not the class")
    if not isinstance(problem, Problem):
        raise InputError(f"the problem must derive from mlsc_firedrake.Problem, and {type(problem).__name__} does not")
    if problem.distribution is None:
        raise InputError(
            f"{type(problem).__name__} has no distribution; set it, as in distribution = chaospy.Uniform(0, 1)"
        )
    return Parameters(problem.distribution)


def checked_point(y: ArrayLike, parameters: Parameters) -> Any:
    try:
        point = np.atleast_1d(np.asarray(y, dtype=float))
    except (TypeError, ValueError):
        point = np.full(1, np.nan)
    if point.shape != (len(parameters),) or not np.isfinite(point).all():
        raise InputError(f"y must be {len(parameters)} finite numbers, one for each parameter, not {y!r}")
    return point


def ask(problem: Problem, method: str, *args: Any) -> Any:
    """Call one of the problem's methods. An exception becomes one line that points into the user's file."""
    function: Callable[..., Any] = getattr(problem, method)
    try:
        answer = function(*args)
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [frame for frame in frames if frame.filename == frames[0].filename]
        where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        text = " ".join(str(error).split())[:400]
        if "Multiple domains" in text:
            text = FOREIGN_MESH
        raise InputError(f"{type(problem).__name__}.{method}{where} raised {type(error).__name__}: {text}") from error
    after_user_code.get()()
    return answer


def ask_mesh(problem: Problem, comm: Any) -> Any:
    mesh = ask(problem, "mesh", comm)
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh() must return a Firedrake mesh, not {type(mesh).__name__}")
    if mesh.comm.size != comm.size:
        raise InputError("mesh() must use the communicator that it is given, as in UnitSquareMesh(8, 8, comm=comm)")
    return mesh


def ask_space(problem: Problem, mesh: Any, degree: int) -> Any:
    space = ask(problem, "function_space", mesh, degree)
    if not isinstance(space, fd.functionspaceimpl.WithGeometry):
        raise InputError(f"function_space() must return a Firedrake function space, not {type(space).__name__}")
    return space


def ask_deformation(problem: Problem, mesh: Any, y: Any) -> Any:
    x = fd.SpatialCoordinate(mesh)
    moved = ask(problem, "deformation", x, y)
    if isinstance(moved, (list, tuple)):
        moved = ufl.as_vector(moved)
    if moved is not None and getattr(moved, "ufl_shape", None) != x.ufl_shape:
        raise InputError(f"deformation() must return a UFL vector of length {len(x)}: the moved position of x")
    return moved


@dataclass
class Forms:
    """The user's forms on one function space."""

    u: Any
    residual: Any
    goals: list[Any]
    names: list[str] | None
    bcs: list[Any]
    guess: Any

    def start(self) -> None:
        """Put u where an iteration begins."""
        self.u.zero()
        if self.guess is not None:
            self.u.interpolate(self.guess)

    def jacobian(self) -> Any:
        return fd.derivative(self.residual, self.u)

    def expressions(self) -> list[Any]:
        """Every integrand and every datum."""
        integrands = [integral.integrand() for form in (self.residual, *self.goals) for integral in form.integrals()]
        return integrands + [internals.boundary_value(bc) for bc in self.bcs]

    def numbers(self) -> list[str]:
        """The literal numbers in the integrals, which are compiled into the kernels."""
        integrands = (i.integrand() for form in (self.residual, *self.goals) for i in form.integrals())
        return sorted(repr(t) for t in terminals(integrands) if isinstance(t, ufl.classes.ScalarValue))

    def data(self) -> list[Any]:
        """The Functions and Constants in them, other than the solution."""
        return [
            t for t in terminals(self.expressions()) if isinstance(t, (fd.Function, fd.Constant)) and t is not self.u
        ]

    def has_data_of(self, other: Forms, slack: float = 0.0) -> bool:
        """On this rank, do the Functions and Constants of both hold the same values, up to a share of the largest?"""
        arrays = ([np.nan_to_num(dat.data_ro) for thing in f.data() for dat in thing.dat] for f in (self, other))
        return all(
            p.shape == q.shape and np.all(np.abs(p - q) <= slack * np.abs(p).max(initial=0))
            for p, q in zip(*arrays, strict=False)
        )


def ask_forms(problem: Problem, u: Any, mesh: Any, y: Any, with_goal: bool) -> Forms:
    space = u.function_space()
    residual = ask(problem, "residual", u, fd.TestFunction(space), y)
    if not isinstance(residual, ufl.Form) or len(residual.arguments()) != 1:
        raise InputError(
            "residual() must return one form F that is linear in v and has no TrialFunction, "
            "such as inner(grad(u), grad(v)) * dx - f * v * dx; for a == L return a - L, with u as given"
        )
    residual = _with_symbolic_parts(residual, u)
    if u not in residual.coefficients():
        raise InputError("residual() does not depend on u; write the form with the u that it is given")
    goal = ask(problem, "goal", u, y) if with_goal else {}
    named = goal if isinstance(goal, Mapping) else {"": goal}
    if with_goal and not (named and all(isinstance(name, str) for name in named)):
        raise InputError("goal() must return a 0-form, or a dict from names to 0-forms with at least one entry")
    for name, form in named.items():
        if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
            what = f"the goal {name!r}" if name else "the goal"
            raise InputError(
                f"{what} must be a 0-form, such as u * dx: an integral with no test function, not assembled"
            )
    bcs = ask(problem, "boundary_conditions", space, y) or []
    bcs = list(bcs) if isinstance(bcs, (list, tuple)) else [bcs]
    if not all(isinstance(bc, fd.DirichletBC) for bc in bcs):
        raise InputError("boundary_conditions() must return a list of DirichletBC; write other conditions in the form")
    goals = [_with_symbolic_parts(form, u) for form in named.values()]
    for form in (residual, *goals):
        _check_mesh(form, mesh)
    names = list(named) if isinstance(goal, Mapping) and with_goal else None
    return Forms(u, residual, goals, names, bcs, ask(problem, "initial_guess", space, y))


def _with_symbolic_parts(form: Any, u: Any) -> Any:
    """To UFL, ``u.sub(i)`` and ``u.subfunctions`` are other Functions, so a derivative by u would skip them."""
    if all(function is u for function in form.coefficients()):
        return form
    symbols = {}
    for part, symbol in zip(u.subfunctions, ufl.split(u) if len(u.subfunctions) > 1 else [u], strict=True):
        symbols[part] = symbol
        if part.function_space().rank:
            symbols |= {part.sub(i): symbol[index] for i, index in enumerate(np.ndindex(part.ufl_shape))}
    used = {function: symbols[function] for function in form.coefficients() if function in symbols}
    used.pop(u, None)
    return ufl.replace(form, used) if used else form


def _check_mesh(form: Any, mesh: Any) -> None:
    found = terminals(integral.integrand() for integral in form.integrals())
    meshes = [part.mesh() for t in found if isinstance(t, fd.Function) for part in t.function_space()]
    meshes += [ufl.domain.extract_unique_domain(t) for t in found if isinstance(t, ufl.classes.GeometricQuantity)]
    if any(other is not mesh for other in (*form.ufl_domains(), *meshes)):
        raise InputError(FOREIGN_MESH)
