"""The composed problems: their reference against closed forms, their draws, and a few of them from end to end."""

import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT
from scipy import integrate, optimize, special, stats

from benchmarks.composed.draw import draw
from benchmarks.composed.model import Case, Equation, Goal, Parameter, Question, Shape, Unsure, Writing
from benchmarks.composed.reference import Reference
from benchmarks.composed.running import Worker, judge
from benchmarks.composed.traits import traits


def uniform(role):
    return (Parameter(role, "uniform", 0.5),)


def mean_of(function, *kinks):
    return integrate.quad(function, 0.5, 1.5, points=kinks or None)[0]


def answer_to(equation, question):
    return Reference(equation, question.goals, dense=question.statistic != "mean").answer(question)


def soaked(factor):
    """The integral of u at t = 1, if 10 u_t = factor u_xx with u = 0 at first, no flux at 0, and u(1) = 1."""
    rates = (np.pi * (np.arange(200) + 0.5)) ** 2
    return 1 - np.sum(2 / rates * np.exp(-factor * rates / 10))


def melted(factor):
    """The heat that has entered by Neumann's solution of Stefan's problem, without the latent part."""
    root = optimize.brentq(lambda z: z * np.exp(z * z) * special.erf(z) * np.sqrt(np.pi) - 1 / factor, 0.01, 2)
    return 2 * 0.1**0.5 * (1 - np.exp(-(root**2))) / (np.sqrt(np.pi) * special.erf(root))


ROD = Equation(parameters=uniform("load"), source=8.0)  # u = 4 y x (1 - x)
BAR = Equation("transient", uniform("load"), left="insulated", right="insulated", source=1.0)  # u = y t
WALL = Equation(parameters=uniform("contrast"), right="flux", drive=1.0, contrast=1e-4, layer=Shape("box", 0.7, 1e-3))
DRIVEN = Equation("nonlinear", uniform("drive"), drive=1.0)
CLOSED_FORMS = {
    "a thin layer": (WALL, Goal("surface"), 0.999 + 10 * np.log(3)),
    "pixels": (
        replace(WALL, parameters=uniform("drive"), contrast=0.01, layer=Shape("pixels", pixels=(0, 1, 0.5))),
        Goal("energy"),
        111 / 3 * 13 / 12,
    ),
    "a narrow source that moves": (
        Equation(parameters=uniform("position"), source=1e4, spot=Shape("box", 0.4, 1e-4, travel=0.3)),
        Goal("integral"),
        (0.4 - 0.4**2 - 0.3**2 / 12) / 2,
    ),
    "a reaction": (ROD, Goal("reaction"), -4),
    "a ball with a film": (replace(ROD, metric=2, left="insulated", right="film"), Goal("sensor"), 8 / 3 + 1),
    "convection": (replace(DRIVEN, velocity=50.0), Goal("integral"), 1 / 50),
    "absorption": (replace(DRIVEN, absorption=400.0), Goal("integral"), np.tanh(10) / 20),
    "a zone that may be empty": (ROD, Goal("zone", limit=0.9), mean_of(lambda y: max(1 - 0.9 / y, 0) ** 0.5, 0.9)),
    "an overshoot": (DRIVEN, Goal("overshoot", limit=0.7), mean_of(lambda y: max(y - 0.7, 0) ** 2 / (2 * y), 0.7)),
    "a conductivity that depends on u": (
        replace(DRIVEN, law="quadratic", strength=1.0),
        Goal("integral"),
        mean_of(lambda y: (y**2 / 2 + y**4 / 4) / (y + y**3 / 3)),
    ),
    "a ceiling": (
        replace(ROD, bound="ceiling", height=0.4),
        Goal("integral"),
        mean_of(lambda y: 0.4 * (1 - 2 / 3 * np.sqrt(0.1 / y))),
    ),
    "a pin": (
        replace(ROD, source=1.0, bound="pin", height=0.5, obstacle=Shape("box", 0.29, 0.008)),
        Goal("integral"),
        0.25 * 0.992 + 0.004 + (0.286**3 + 0.706**3 + 0.008**3) / 12,
    ),
    "a sudden start": (
        Equation("transient", uniform("conductivity"), capacity=10.0, left="insulated", drive=1.0),
        Goal("integral"),
        mean_of(soaked),
    ),
    "a flash": (replace(BAR, pulse=Shape("bell", 0.3, 2e-6), pulse_height=1e6), Goal("sensor"), 1 + np.sqrt(np.pi)),
    "a dose": (BAR, Goal("dose"), 0.5),
    "the time above a limit": (BAR, Goal("exposure", limit=0.8), 0.7 - 0.8 * np.log(1.5 / 0.8)),
    "latent heat": (replace(BAR, source=4.0, law="latent", strength=1.0, mush=0.01), Goal("integral"), 3),
    "a string": (
        Equation("eigenvalues", uniform("conductivity"), count=2),
        Goal("eigenvalues"),
        [np.pi**2, 4 * np.pi**2],
    ),
    "a drum": (
        Equation("eigenvalues", (Parameter("capacity", "lognormal", 0.4),), metric=1, left="insulated"),
        Goal("eigenvalues"),
        special.jn_zeros(0, 1) ** 2 * np.exp(0.02),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_reference_is_within_a_tenth_of_the_tolerance(name):
    equation, goal, exact = CLOSED_FORMS[name]
    answer = answer_to(equation, Question((goal,), tolerance=0.004))
    assert np.all(np.abs(answer.value - exact) <= answer.tolerance / 10)


def test_the_reference_follows_a_front_of_melting():
    equation = Equation("transient", uniform("strength"), capacity=10.0, left="insulated", drive=1.0)
    equation = replace(equation, law="latent", strength=1.0, switch=0.0, mush=1e-3)
    answer = answer_to(equation, Question((Goal("integral"),), tolerance=0.03))
    assert answer.value.item() == pytest.approx(mean_of(melted), rel=0.003)


@pytest.mark.parametrize(
    ("statistic", "limits", "exact"),
    [
        ("above", (1.6,), stats.norm.sf(np.log(1.6) / 0.25)),
        ("below", (0.65,), stats.norm.cdf(np.log(0.65) / 0.25)),
        ("band", (1.0, 1.02), stats.norm.cdf(np.log(1.02) / 0.25) - 0.5),
        ("excess", (1.0,), np.exp(0.25**2 / 2) * stats.norm.cdf(0.25) - 0.5),
    ],
)
def test_the_reference_takes_thresholds_in_two_parameters(statistic, limits, exact):
    """The sensor reads the ratio of two lognormal factors, whose logarithm has the deviation 0.25."""
    parameters = (Parameter("load", "lognormal", 0.3), Parameter("conductivity", "lognormal", 0.4))
    question = Question((Goal("sensor"),), 0.003 if statistic == "band" else 0.03, statistic, limits)
    answer = answer_to(replace(ROD, parameters=parameters), question)
    assert abs(answer.value - exact) <= answer.tolerance / 10


def test_a_reference_that_cannot_reach_its_accuracy_says_so():
    with pytest.raises(Unsure):
        answer_to(ROD, Question((Goal("zone", limit=0.9),), tolerance=1e-7))


def test_a_draw_needs_neither_the_product_nor_firedrake():
    code = (
        "import sys, benchmarks.composed.draw as d; d.draw(0); assert not {'mlsc_firedrake', 'ufl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.parametrize("seed", range(4))
def test_a_seed_fixes_its_draw(seed):
    case = draw(seed)
    again = draw(seed)
    assert (case.equation, case.question, case.writing) == (again.equation, again.question, again.writing)
    assert 0.002 <= case.question.tolerance <= 0.03
    assert np.all(case.answer.error <= case.answer.tolerance / 10)
    assert case.equation.kind in traits(case)


@pytest.mark.parametrize("seed", [2, 41, 86])
def test_a_few_seeds_are_solved(seed):
    outcome = judge(draw(seed))
    assert outcome.verdict == "right", outcome.details


def test_a_front_that_melts_the_whole_rod_within_the_first_step():
    """Three steps and six agree to 0.1%, and both are 4% off."""
    outcome = judge(draw(9066))
    assert outcome.verdict == "right", outcome.details


def test_a_miss_is_called_wrong():
    question = Question((Goal("integral"),), tolerance=0.01)
    answer = answer_to(ROD, question)
    answer = replace(answer, value=answer.value + 3 * answer.tolerance)
    outcome = judge(Case(0, ROD, question, Writing(length=1e-6, value=20.0, offset=293.15), answer))
    assert outcome.verdict == "WRONG"
    assert outcome.ratio == pytest.approx(3, abs=1)


def test_a_worker_that_dies_or_overruns_is_replaced():
    case = draw(1)
    worker = Worker(seconds=600)
    worker.start()
    threading.Timer(0.5, worker.process.kill).start()
    assert worker.judge(case).verdict == "traceback"
    worker.seconds = 0
    worker.grace = 0
    assert worker.judge(case).verdict == "not converged"
    assert worker.process is None


def test_a_narrow_pin_whose_tip_lies_between_the_points_of_a_cell():
    """It lifts u by less than a tenth of its range, and the first three levels all miss it."""
    outcome = judge(draw(17196, decides=True))
    assert outcome.verdict == "right", outcome.details
