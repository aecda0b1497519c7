"""The user's distribution, in any of its spellings, as a map from independent coordinates to the parameters."""

from __future__ import annotations

import itertools
import numbers
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import chaospy
import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError

from . import from_scipy
from .from_chaospy import Reader, refuse_dependent_entries
from .univariate import fixed
from .variables import Variable, constant, single

Distribution = Any  # a chaospy or SciPy law, or a list or dict of laws and numbers


class Joint:
    """``laws`` are those of the coordinates. If the parameters are ``independent``, they are the coordinates.

    ``owners`` lists the coordinates of each parameter, and ``keys`` says where a dict's entries stand in y.
    """

    def __init__(self, distribution: Distribution) -> None:
        refuse_dependent_entries(dict(_entries(distribution, "distribution")))
        self.keys: dict[str, int | slice] = {}
        variables: list[Variable] = []
        if isinstance(distribution, Mapping):
            for name, entry in distribution.items():
                found, start = _read(entry), len(variables)
                self.keys[str(name)] = start if len(found) == 1 else slice(start, start + len(found))
                variables += found
        else:
            variables = _read(distribution)
        if not variables:
            raise InputError("the distribution is empty; give at least one law, such as chaospy.Uniform(0, 1)")
        users = Counter(source for variable in variables for source in variable.sources)
        self.variables = [_simplest(v) if all(users[source] == 1 for source in v.sources) else v for v in variables]
        self.places, self.laws = {}, list[Any]()
        for source in dict.fromkeys(source for variable in self.variables for source in variable.sources):
            self.places[source] = range(len(self.laws), len(self.laws) + len(source.laws))
            self.laws += source.laws
        self.owners = [[n for source in v.sources for n in self.places[source]] for v in self.variables]
        self.independent = all(
            v.row == 0 and not v.sources[0].transform and owned == [n]
            for n, (v, owned) in enumerate(zip(self.variables, self.owners, strict=True))
        )

    def names(self) -> list[str]:
        names = [f"y[{n}]" for n in range(len(self.variables))]
        for key, place in self.keys.items():
            if isinstance(place, slice):
                names[place] = [f"{key}[{n}]" for n in range(place.stop - place.start)]
            else:
                names[place] = key
        return names

    def groups(self) -> dict[str, list[int]]:
        """Where each of a dict's entries starts and stops in y."""
        places = self.keys.items()
        return {key: [own.start, own.stop] if isinstance(own, slice) else [own, own + 1] for key, own in places}

    def parameters(self, x: Array) -> Array:
        """From coordinates of shape (coordinates, count) to parameters of shape (parameters, count)."""
        if self.independent:
            return x
        rows = {source: (source.transform or np.asarray)(x[place]) for source, place in self.places.items()}
        return np.array([variable.value(rows) + 0 * x[0] for variable in self.variables])

    def is_invertible(self) -> bool:
        """Do the parameters tell what the coordinates were? A sum does not."""
        picked = {self.places[v.sources[0]][v.row] for v in self.variables if v.row is not None}
        return len(picked) == len(self.laws)

    def coordinates(self, y: Array) -> Array:
        x = np.empty((len(self.laws), y.shape[1]))
        for variable, values in zip(self.variables, y, strict=True):
            if variable.row is not None:
                x[self.places[variable.sources[0]][variable.row]] = values
        for source, place in self.places.items():
            x[place] = (source.inverse or np.asarray)(x[place])
        return x


def _simplest(variable: Variable) -> Variable:
    law = variable.law() if variable.sources else fixed(float(variable.value({})))
    return variable if law is None else single(law)


def _entries(part: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield all that nested lists and dicts hold, each with the expression that picks it."""
    if isinstance(part, Mapping):
        for key, entry in part.items():
            yield from _entries(entry, f"{name}[{key!r}]")
    elif _is_list(part):
        for n, entry in enumerate(part):
            yield from _entries(entry, f"{name}[{n}]")
    else:
        yield name, part


def _is_list(part: Any) -> bool:
    return isinstance(part, (Sequence, np.ndarray)) and not isinstance(part, str)


def _read(part: Any) -> list[Variable]:
    """The entries of a list are independent, even if they are one and the same law."""
    if isinstance(part, chaospy.Distribution):
        return Reader()(part)
    if isinstance(part, numbers.Real) and not isinstance(part, bool):
        return [constant(float(part))]
    if _is_list(part):
        return [variable for entry in part for variable in _read(entry)]
    if any(kind.__module__.startswith("scipy.stats") for kind in type(part).__mro__):
        return from_scipy.read(part)
    raise InputError(
        "the distribution must be a chaospy or SciPy law, or a list or dict of laws and numbers, "
        f"not {type(part).__name__}"
    )


def independent_inputs(
    names: Sequence[str], owners: list[list[int]], groups: Mapping[str, Sequence[int]]
) -> dict[str, list[int]]:
    """The coordinates of each of several ``groups``; or else of each parameter, with dependent ones taken together."""
    if len(groups) > 1:
        return grouped(owners, groups)
    inputs: dict[tuple[int, ...], set[int]] = {}
    for n, owned in enumerate(owners):
        kin = [members for members, own in inputs.items() if not own.isdisjoint(owned)]
        inputs[(*itertools.chain(*kin), n)] = set(owned).union(*map(inputs.pop, kin))
    return {", ".join(names[n] for n in sorted(members)): sorted(own) for members, own in inputs.items()}


def grouped(owners: list[list[int]], groups: Mapping[str, Sequence[int]]) -> dict[str, list[int]]:
    """The coordinates of each group, which is given by the start and the stop of its parameters."""
    return {name: sorted(set().union(*owners[start:stop])) for name, (start, stop) in groups.items()}
