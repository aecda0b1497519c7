"""A draw in words."""

import math

from .model import Case, Shape

STATISTICS = {
    "mean": "mean",
    "root": "derived root",
    "excess": "derived excess",
    "exceeds": "derived indicator",
    "band": "derived band",
    "above": "probability",
    "below": "probability",
    "quantile": "quantile",
    "superquantile": "superquantile",
}


def shape_traits(name: str, shape: Shape) -> list[str]:
    if shape.kind == "flat":
        return []
    words = [f"{shape.kind} in {name}"]
    if shape.width < 0.01:
        words.append(f"narrow {name}")
    if shape.travel:
        words.append(f"moving {name}")
    if shape.writing != "formula":
        words.append(f"data as {shape.writing}")
    return words


def traits(case: Case) -> list[str]:
    """Return the words under which the table counts this draw."""
    equation = case.equation
    question = case.question
    writing = case.writing
    solver = "adaptive"
    if equation.bound != "none":
        solver = "plain by bounds"
    elif writing.element in ("P1", "Crouzeix-Raviart"):
        solver = "plain by element"
    elif writing.method == "plain":
        solver = "plain by method"
    words = [equation.kind, solver, writing.domain, STATISTICS[question.statistic]]
    words += [f"{goal.kind} goal" for goal in question.goals if goal.kind != "eigenvalues"]
    words += shape_traits("coefficient", equation.layer)
    words += shape_traits("load", equation.spot)
    words += shape_traits(f"time's {equation.pulsed}", equation.pulse)
    words += shape_traits("bound", equation.obstacle)
    words += [parameter.family for parameter in equation.parameters]
    units = (writing.length, writing.duration, writing.value, writing.conductivity)
    has_jump = {equation.layer.kind, equation.spot.kind} & {"box", "pixels"}
    optional = {
        writing.element: writing.element != "Lagrange",
        f"{equation.law} law": equation.law != "linear",
        writing.storage: equation.law == "latent",
        "radiation": equation.right == "radiation",
        "ceiling": equation.bound == "ceiling",
        "convection": equation.velocity,
        "radial": equation.metric and writing.domain == "interval",
        "contrast over 100": abs(math.log10(equation.contrast)) > 2,
        "fitted": writing.fitted and has_jump,
        "extreme units": max(abs(math.log10(unit)) for unit in units) > 5.1,
        "offset": writing.offset,
        "negated": writing.sign < 0,
        "scaled": writing.scale != 1,
        "penalty": writing.penalty,
        "literals": writing.numbers == "literals",
        "copy of y": writing.copies_y,
        f"{question.container} of goals": question.container != "single",
        "several times": len(equation.times) > 1,
        "several eigenvalues": equation.count > 1,
    }
    words += [word for word, applies in optional.items() if applies]
    return list(dict.fromkeys(words))
