"""One tolerance of each case of the reliability sweep, and the built-in problems that have no known mean."""

import pytest
from helpers import limited

import mlsc_firedrake as mlsc
from benchmarks.cases import CASES, FAMILIES
from mlsc_firedrake.problems.cantilever import Cantilever
from mlsc_firedrake.problems.darcy import Darcy
from mlsc_firedrake.problems.heated_cube import HeatedCube
from mlsc_firedrake.problems.radiating_fin import RadiatingFin


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("one-peak", "two-hole")])
def test_converged_is_true(name):
    case = CASES[name]
    tolerance = case.tolerances[1 if name == "cube" else 2]
    result = mlsc.solve(case.problem(), **{"relative_tolerance" if case.relative else "tolerance": tolerance})
    assert result.converged, result.stop_reason
    assert result.mean == pytest.approx(case.mean, rel=tolerance * case.relative, abs=tolerance * (not case.relative))


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("front", 103),  # its worst cell lies at a vertex that looks singular, but is not rough itself
        ("layers", 2000),  # in these two, the mean of an error on the coarse level is 0.3 of its L2 norm or more
        ("spot", 2005),
        ("spot", 52007),  # two quadrature rules of like size agree on a wrong integral
        ("spot", 52012),  # the width matters only where the source comes near the sensor
        ("spot", 61004),  # and here in one corner alone
        ("laws", 61012),  # a lumpy law, under which a surplus's mean is small by chance
        ("waves", 52004),  # the coarse mesh errs by far more than the goal varies
        ("smooth", 61001),  # boundary values that are interpolated twice lose an order
        ("jump", 61014),  # the estimate rises as the mesh is refined
        ("jump", 161008),  # the centre shows that the middle level underrates its error
        ("Fronts", 430025),  # a step that the march can take is too long for the dual
        ("layers", 83003),  # a mesh that sees a quarter of a surplus says nothing of the next
        ("convection", 83001),  # the goal is straight in the diffusion, except where the flow is slow
        *((name, 0) for name in FAMILIES),
    ],
)
def test_converged_is_true_on_random_problems(name, seed):
    problem = FAMILIES[name](seed)
    result = mlsc.solve(problem, tolerance=problem.tolerance, method=limited(max_dofs=20_000))
    assert result.converged, result.stop_reason
    assert result.mean == pytest.approx(problem.mean, abs=problem.tolerance)


def test_darcy_flow_lies_near_the_geometric_mean():
    """In 2D the effective permeability of a lognormal field is its geometric mean, 1; Jensen adds a little."""
    result = mlsc.solve(Darcy(terms=3), tolerance=1e-3)
    assert result.converged
    assert 1 < result.mean < 1.14  # the arithmetic mean of the whole field


def test_the_cantilever_bends_like_a_timoshenko_beam():
    young, poisson = 1000, 0.3
    beam = 4**3 * 12 * (1 - poisson**2) / (3 * young) + 1.2 * 4 * 2 * (1 + poisson) / young
    result = mlsc.solve(Cantilever(), tolerance=1e-4)
    assert result.converged
    assert result.mean == pytest.approx(beam, rel=0.02)


@pytest.mark.parametrize("problem", [RadiatingFin(), HeatedCube()], ids=lambda problem: type(problem).__name__)
def test_two_tolerances_agree(problem):
    loose, tight = (mlsc.solve(problem, tolerance=tolerance) for tolerance in (3e-3, 1e-4))
    assert loose.converged and tight.converged
    assert loose.mean == pytest.approx(tight.mean, abs=3e-3)
