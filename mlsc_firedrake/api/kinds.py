"""The writer and the samplers of each kind of problem: stationary, in time, or for eigenvalues."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.eigen.plain import PlainEigen
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.members import base_of
from mlsc_firedrake.plain.sampler import PlainSampler
from mlsc_firedrake.problem import Eigenproblem, Problem, Transient
from mlsc_firedrake.settings import Spatial
from mlsc_firedrake.transient.plain import PlainTransient

if TYPE_CHECKING:
    from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
    from mlsc_firedrake.spatial.sampler import SpatialSampler

PLAIN: dict[type, type[PlainSampler]] = {Problem: PlainSampler, Transient: PlainTransient, Eigenproblem: PlainEigen}


def writer_of(problem: Problem) -> type[FormBuilder]:
    return PLAIN[base_of(problem)].writer_kind


def plain_sampler(problem: Problem, parameters: Parameters, settings: Spatial, comm: Comm) -> PlainSampler:
    return PLAIN[base_of(problem)](problem, parameters, settings, comm)


def adaptive_sampler(analysis: ProblemAnalysis, max_dofs: int | None) -> SpatialSampler:
    """The imports wait until now, as another release of Firedrake cannot make them."""
    from mlsc_firedrake.eigen.adaptive import EigenSampler
    from mlsc_firedrake.spatial.sampler import SpatialSampler
    from mlsc_firedrake.transient.adaptive import TransientSampler

    kinds = {Problem: SpatialSampler, Transient: TransientSampler, Eigenproblem: EigenSampler}
    return kinds[base_of(analysis.traits.builder.problem)](analysis, max_dofs)
