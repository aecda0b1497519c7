"""What a draw consists of. All but `Writing` is without units, on 0 < x < 1 and 0 < t < 1, with u of the size of 1."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Shape:
    """A function of x or of t with values from 0 to 1: flat, a wave, a box, a bell, or pixels of equal widths."""

    kind: str = "flat"
    centre: float = 0.5
    width: float = 1.0  # of a wave, its length
    travel: float = 0.0  # the centre moves by this times (the factor "position" - 1)
    pixels: tuple[float, ...] = ()
    writing: str = "formula"  # or "Function"; for pixels "raster" or "lookup"


@dataclass(frozen=True)
class Parameter:
    """A random factor near 1 on the datum that `role` names. `spread` is half its range, or two deviations."""

    role: str
    family: str
    spread: float


@dataclass(frozen=True)
class Equation:
    """c H(u)_t - div(k K(u) grad u) + velocity u_x + absorption S(u) = load + source s(x), with the weight x^metric.

    The conductivity is k = contrast^layer(x), and the capacity c = capacity * density^layer(x). The source or the
    drive is multiplied by 1 + pulse_height * pulse(t). The left end is held at 0 or insulated. The right one is
    insulated, held at `drive`, fed with the flux `drive`, or tied to the ambient value `drive` by a film or by
    radiation. For eigenvalues, c is the mass and nothing drives.
    """

    kind: str = "linear"  # or "nonlinear", "transient", "eigenvalues"
    parameters: tuple[Parameter, ...] = ()
    metric: int = 0
    layer: Shape = Shape()
    contrast: float = 1.0
    density: float = 1.0
    capacity: float = 1.0
    velocity: float = 0.0
    absorption: float = 0.0
    load: float = 0.0
    source: float = 0.0
    spot: Shape = Shape()
    pulse: Shape = Shape()
    pulse_height: float = 0.0
    pulsed: str = "source"  # or "drive"
    left: str = "held"
    right: str = "held"
    drive: float = 0.0
    film: float = 1.0
    initial: float = 0.0
    # K is 1 + strength u^2 ("quadratic"), exp(strength u) ("exponential") or 1 + strength (u - switch)+ ("kinked").
    # S is u^3 ("cubic") or (u - switch)+ ("relief"). H gains `strength` between switch and switch + mush ("latent").
    law: str = "linear"
    strength: float = 0.0
    switch: float = 0.5
    mush: float = 0.1
    bound: str = "none"  # "ceiling" is u <= height, and "pin" is u >= (height + 1) obstacle(x) - 1
    height: float = 0.0
    obstacle: Shape = Shape()
    times: tuple[float, ...] = (1.0,)
    count: int = 1


@dataclass(frozen=True)
class Goal:
    """One quantity of a sample. `place` is that of a sensor, and `limit` a threshold in u."""

    kind: str
    place: float = 0.5
    limit: float = 0.0


@dataclass(frozen=True)
class Question:
    """The statistic that is asked of the goals, and its tolerance relative to the answer's largest entry.

    The tolerance of "exceeds" and "band", whose values are 0 and 1, is absolute.
    """

    goals: tuple[Goal, ...]
    tolerance: float
    statistic: str = "mean"
    limits: tuple[float, ...] = ()
    container: str = "single"  # or "list", "dict"
    probability: float = 0.5  # of a quantile or a superquantile


@dataclass(frozen=True)
class Writing:
    """How the problem is put to the solver. Nothing here changes the answer, once its unit is taken out."""

    domain: str = "interval"  # or "triangles", "quadrilaterals", "disc", "box"
    element: str = "Lagrange"
    method: str = "auto"
    cells: int = 4
    fitted: bool = False
    aspect: float = 1.0
    length: float = 1.0
    duration: float = 1.0
    value: float = 1.0
    conductivity: float = 1.0
    offset: float = 0.0
    sign: float = 1.0
    scale: float = 1.0
    penalty: float = 0.0
    numbers: str = "Constants"  # or "literals"
    held_value: str = "formula"  # or "Function"
    copies_y: bool = False
    storage: str = "enthalpy"  # or "apparent capacity"
    library: str = "scipy"
    named_inputs: bool = False
    relative: bool = False


@dataclass(frozen=True)
class Answer:
    """The reference, its own error and the absolute tolerance, each with a row for each goal."""

    value: Array
    error: Array
    tolerance: Array


@dataclass(frozen=True)
class Case:
    """One problem with its answer. `redrawn` has the reason of each earlier draw of this seed that was dropped."""

    seed: int
    equation: Equation
    question: Question
    writing: Writing
    answer: Answer
    redrawn: tuple[str, ...] = field(default=())


class Unsure(Exception):
    """The reference cannot vouch for its answer."""
