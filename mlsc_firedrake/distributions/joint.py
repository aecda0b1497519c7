"""The user's distribution, in any of its spellings, as a map from independent coordinates to the parameters."""

from __future__ import annotations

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
from .univariate import Univariate, fixed
from .variables import Source, Variable, constant, single, sources_of

Distribution = Any  # a chaospy or SciPy distribution, or a list or dict of distributions and numbers


class Joint:
    """The parameters y as a function of independent coordinates x, in which the grids and the random points live.

    Attributes:
        variables: One for each parameter.
        distributions: One for each coordinate.
        coordinates_of: For each parameter, the coordinates that it depends on.
        keys: For each key of a dict, where its entry stands in y.
        independent: Whether the parameters are independent, so that y = x.
    """

    def __init__(self, distribution: Distribution) -> None:
        entries = _entries(distribution, "distribution")
        refuse_dependent_entries(dict(entries))
        self.keys: dict[str, int | slice] = {}
        self._groups: dict[str, list[int]] = {}
        variables = self._read_dict(distribution) if isinstance(distribution, Mapping) else _read(distribution)
        if not variables:
            raise InputError("the distribution is empty; give at least one, such as chaospy.Uniform(0, 1)")
        self.variables = _simplified(variables)
        self.distributions: list[Univariate] = []
        self._places: dict[Source, range] = {}  # of each source's coordinates in x
        for source in sources_of(self.variables):
            start = len(self.distributions)
            self.distributions += source.distributions
            self._places[source] = range(start, len(self.distributions))
        self.coordinates_of = [self._coordinates_of(variable) for variable in self.variables]
        is_square = len(variables) == len(self.distributions)
        self.is_independent = is_square and all(map(Variable.is_coordinate, self.variables))

    def _read_dict(self, entries: Mapping[Any, Any]) -> list[Variable]:
        """Read the entries of a dict, and note where each stands in y."""
        variables: list[Variable] = []
        for key, entry in entries.items():
            start = len(variables)
            variables += _read(entry)
            stop = len(variables)
            self._groups[str(key)] = [start, stop]
            self.keys[str(key)] = start if stop == start + 1 else slice(start, stop)
        return variables

    def _coordinates_of(self, variable: Variable) -> list[int]:
        return [n for source in variable.sources for n in self._places[source]]

    def names(self) -> list[str]:
        """Return a name for each parameter: its key in the dict, or else y[n]."""
        names = [f"y[{n}]" for n in range(len(self.variables))]
        for key, place in self.keys.items():
            if isinstance(place, slice):
                names[place] = [f"{key}[{n}]" for n in range(place.stop - place.start)]
            else:
                names[place] = key
        return names

    def groups(self) -> dict[str, list[int]]:
        """Return where each of a dict's entries starts and stops in y."""
        return self._groups

    def parameters(self, x: Array) -> Array:
        """Map coordinates of shape (coordinates, count) to parameters of shape (parameters, count)."""
        if self.is_independent:
            return x
        rows = {}
        for source, places in self._places.items():
            transform = source.transform or np.asarray
            rows[source] = transform(x[places])
        zeros = 0 * x[0]  # these turn a constant into a row
        return np.array([variable.value(rows) + zeros for variable in self.variables])

    def is_invertible(self) -> bool:
        """Say whether the parameters tell what the coordinates were. A sum does not."""
        return len(self._picked_rows()) == len(self.distributions)

    def coordinates(self, y: Array) -> Array:
        """Undo ``parameters``, if it is invertible."""
        x = np.empty((len(self.distributions), y.shape[1]))
        for place, n in self._picked_rows().items():
            x[place] = y[n]
        for source, places in self._places.items():
            if source.inverse:
                x[places] = source.inverse(x[places])
        return x

    def _picked_rows(self) -> dict[int, int]:
        """Return, by its place in x, the parameter that equals each transformed row of a source, where one does."""
        picked = {}
        for n, variable in enumerate(self.variables):
            if variable.row is not None:
                place = self.coordinates_of[n][variable.row]
                picked[place] = n
        return picked


def _simplified(variables: list[Variable]) -> list[Variable]:
    """Make a coordinate of each constant, and of each function of one source that no other variable uses."""
    uses = Counter(source for variable in variables for source in variable.sources)
    simplified = []
    for variable in variables:
        distribution: Univariate | None = None
        if not variable.sources:
            distribution = fixed(float(variable.value({})))
        elif uses[variable.sources[0]] == 1:
            distribution = variable.distribution()
        simplified.append(single(distribution) if distribution else variable)
    return simplified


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
    """Read a distribution, a number or a list. A list's entries are independent, even if they are the same object."""
    if isinstance(part, chaospy.Distribution):
        return Reader().read(part)
    if isinstance(part, numbers.Real) and not isinstance(part, bool):
        return [constant(float(part))]
    if _is_list(part):
        return [variable for entry in part for variable in _read(entry)]
    if any(kind.__module__.startswith("scipy.stats") for kind in type(part).__mro__):
        return from_scipy.read(part)
    raise InputError(
        "the distribution must be one of chaospy's or SciPy's, or a list or dict of those and numbers, "
        f"not {type(part).__name__}"
    )


def independent_inputs(
    names: Sequence[str], coordinates_of: list[list[int]], groups: Mapping[str, Sequence[int]]
) -> dict[str, list[int]]:
    """Return by name the coordinates of each input among which the variance can be split.

    The inputs are the ``groups``, if there are several. Otherwise they are the parameters, and those that share a
    coordinate count as one.
    """
    if len(groups) > 1:
        return grouped(coordinates_of, groups)
    inputs: dict[tuple[int, ...], set[int]] = {}  # from an input's parameters to its coordinates
    for n, coordinates in enumerate(coordinates_of):
        members = [n]
        merged = set(coordinates)
        for others in list(inputs):
            if not merged.isdisjoint(inputs[others]):
                members += others
                merged |= inputs.pop(others)
        inputs[tuple(members)] = merged
    by_name = {}
    for parameters, merged in inputs.items():
        name = ", ".join(names[n] for n in sorted(parameters))
        by_name[name] = sorted(merged)
    return by_name


def grouped(coordinates_of: list[list[int]], groups: Mapping[str, Sequence[int]]) -> dict[str, list[int]]:
    """Return the coordinates of each group, which is given by the start and the stop of its parameters."""
    return {name: sorted(set().union(*coordinates_of[start:stop])) for name, (start, stop) in groups.items()}
