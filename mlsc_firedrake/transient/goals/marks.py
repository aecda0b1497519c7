"""Marks on a goal's integrals, which say that they are integrated over time, or that their largest value counts."""

from __future__ import annotations

from collections import defaultdict

import ufl
from ufl import classes as c

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.known import PEAK_IN_TIME
from mlsc_firedrake.formulas.expressions import holds, rewritten

RUNNING = "mlsc_over_time"  # in the metadata of an integral
MARKS = {RUNNING, PEAK_IN_TIME}


def as_running(form: ufl.Form) -> ufl.Form:
    _refuse_marks(form)
    return ufl.Form([i.reconstruct(metadata=i.metadata() | {RUNNING: True}) for i in form.integrals()])


def as_peak(form: ufl.Form) -> ufl.Form:
    """Also label each integrand, to tell it later from a factor that the goal puts in front."""
    _refuse_marks(form)
    integrals = []
    variables = [ufl.variable(integral.integrand()) for integral in form.integrals()]
    labels = tuple(variable.label().count() for variable in variables)
    for integral, variable in zip(form.integrals(), variables, strict=True):
        integrals.append(integral.reconstruct(variable, metadata=integral.metadata() | {PEAK_IN_TIME: labels}))
    return ufl.Form(integrals)


def _refuse_marks(form: ufl.Form) -> None:
    if any(MARKS & integral.metadata().keys() for integral in form.integrals()):
        raise InputError(
            "over_time() and maximum_over_time() cannot be nested; for an integral of an integral, weigh the integrand "
            "by the time that is left"
        )


def split_by_marks(goal: ufl.Form, t: Expr, inner_t: Expr) -> tuple[ufl.Form, ufl.Form, list[tuple[ufl.Form, Expr]]]:
    """Return the part without a mark, the running part, and each maximum with its factor. All then have the same t."""
    now = []
    running: list[ufl.Integral] = []
    by_labels: dict[tuple[int, ...], list[ufl.Integral]] = defaultdict(list)
    for integral in goal.integrals():
        metadata = integral.metadata()
        if not MARKS & metadata.keys():
            now.append(integral)
            continue
        if holds([integral.integrand()], t):
            raise InputError(
                "over_time() and maximum_over_time() cannot be multiplied by t; for an average, divide in "
                "derived_goals()"
            )
        part = running if RUNNING in metadata else by_labels[metadata[PEAK_IN_TIME]]
        part.append(integral.reconstruct(metadata={key: metadata[key] for key in metadata if key not in MARKS}))
    peaks = [_without_labels(ufl.replace(ufl.Form(part), {inner_t: t}), labels) for labels, part in by_labels.items()]
    return ufl.Form(now), ufl.replace(ufl.Form(running), {inner_t: t}), peaks


def _without_labels(form: ufl.Form, labels: tuple[int, ...]) -> tuple[ufl.Form, Expr]:
    def is_labelled(node: Expr, wanted: tuple[int, ...]) -> bool:
        return isinstance(node, c.Variable) and node.label().count() in wanted

    def as_factor(node: Expr) -> Expr:
        return ufl.as_ufl(int(is_labelled(node, labels[:1]))) if is_labelled(node, labels) else node

    factor = sum(rewritten(integral.integrand(), as_factor) for integral in form.integrals())
    return rewritten(form, lambda node: node.ufl_operands[0] if is_labelled(node, labels) else node), factor
