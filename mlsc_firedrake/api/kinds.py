"""The kinds of problem: stationary, in time, and for eigenvalues."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.eigen.adaptive import AdaptiveEigenSolver
from mlsc_firedrake.eigen.builder import EigenFormBuilder
from mlsc_firedrake.eigen.plain import PlainEigenSolver
from mlsc_firedrake.errors import NotAdaptable
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.members import base_of
from mlsc_firedrake.plain.mesh_solver import PlainSolver
from mlsc_firedrake.plain.sampler import PlainSampler
from mlsc_firedrake.problem import Eigenproblem, Problem, Transient
from mlsc_firedrake.settings import Settings
from mlsc_firedrake.spatial.analysing import analyse_problem
from mlsc_firedrake.spatial.mesh_solver import AdaptiveSolver
from mlsc_firedrake.spatial.sampler import AdaptiveSampler
from mlsc_firedrake.transient.adaptive import AdaptiveTransientSolver
from mlsc_firedrake.transient.builder import TransientFormBuilder
from mlsc_firedrake.transient.plain import PlainTransientSolver


@dataclass(frozen=True)
class ProblemKind:
    """How a kind of problem has its forms built, and how each solver treats it on one mesh."""

    builder: type[FormBuilder]
    adaptive_solver: type[AdaptiveSolver] | None
    plain_solver: type[PlainSolver]


KINDS = {
    Problem: ProblemKind(FormBuilder, AdaptiveSolver, PlainSolver),
    Transient: ProblemKind(TransientFormBuilder, AdaptiveTransientSolver, PlainTransientSolver),
    Eigenproblem: ProblemKind(EigenFormBuilder, AdaptiveEigenSolver, PlainEigenSolver),
}


def plain_sampler(problem: Problem, parameters: Parameters, settings: Settings, comm: Comm) -> PlainSampler:
    kind = KINDS[base_of(problem)]
    return PlainSampler(problem, parameters, settings.spatial, comm, kind.builder, kind.plain_solver)


def adaptive_sampler(
    problem: Problem, parameters: Parameters, settings: Settings, comm: Comm, **options: Any
) -> AdaptiveSampler:
    """Analyse the problem, with the options of ``analyse_problem``, and make its sampler."""
    kind = KINDS[base_of(problem)]
    if kind.adaptive_solver is None:
        raise NotAdaptable("this kind of problem has no error estimator")
    analysis = analyse_problem(problem, parameters, settings.spatial, comm, kind.builder, **options)
    return AdaptiveSampler(analysis, kind.adaptive_solver, settings.limits.max_dofs)
