"""A run on the plain road."""

from __future__ import annotations

from dataclasses import replace

from mlsc_firedrake.forms.known import truncations
from mlsc_firedrake.multilevel.hierarchy import UNSEEN, Resolutions
from mlsc_firedrake.plain.sampler import PlainSampler
from mlsc_firedrake.result import Result

from .job import run, with_inverse
from .kinds import plain_sampler
from .order import Order

SOLVE_WORK = 2000  # Python's overhead on a solve, in dofs


def solve_plainly(order: Order, notes: list[str]) -> Result:
    pool, parameters, settings = order.pool, order.parameters, order.settings
    sampler, store = order.analysed(
        lambda team: plain_sampler(order.problem, parameters, settings.spatial, team), PlainSampler.fingerprint
    )
    pool.use(sampler)
    layout, levels = pool.everywhere(
        lambda: (sampler.layout(parameters.typical()), resolutions(sampler, settings.limits.max_dofs))
    )
    truncated, facts = truncations(sampler.forms.known())
    job = order.job(layout, [*notes, *sampler.notes, *truncated, UNSEEN], "plain", facts | {"degree": sampler.degree})
    job = replace(job, bare=True, is_code=sampler.goals.is_derived, resolutions=levels)
    return with_inverse(pool.lead(lambda: run(job, pool, store(job))), parameters)


def resolutions(sampler: PlainSampler, max_dofs: int | None) -> Resolutions:
    sizes, dimension = sampler.sizes(max_dofs), sampler.base.topological_dimension
    beyond = f"max_dofs = {max_dofs:,}; raise that" if max_dofs else "the memory holds; use a coarser first mesh"
    limit = f"the next level needs about {sizes[-1] * 2**dimension:,} dofs, more than {beyond}, or loosen the tolerance"
    names, costs = (
        list(map(str, range(len(sizes)))),
        [(dofs + SOLVE_WORK) * sampler.steps(k) for k, dofs in enumerate(sizes)],
    )
    return Resolutions(names, costs, limit, sampler.goals if sampler.goals.is_derived else None)
