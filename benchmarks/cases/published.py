"""The built-in problems whose means are published or were computed with other software."""

import math

from mlsc_firedrake.problems.cookies import Cookies
from mlsc_firedrake.problems.fourier_modes import FourierModes
from mlsc_firedrake.problems.one_peak import OnePeak
from mlsc_firedrake.problems.two_hole import TwoHole

from .base import Case, decades

ONE_PEAK = (math.sqrt(10) - 1) * math.pi / 450  # closed form
TWO_HOLE = 4.758112  # NGSolve, hp degree 7, 1,521 sparse Gauss points
COOKIES = 0.064238  # NGSolve, fitted curved mesh, 1,505 points
FOURIER_MODES = 0.190117**2  # the reference energy of Stochastic T-IFISS

PUBLISHED = [
    Case("one-peak", "moving peak", OnePeak, ONE_PEAK, decades(4)),
    Case("two-hole", "random geometry, 16 parameters", TwoHole, TWO_HOLE, (1e-2, 1e-3, 2.5e-4, 3e-5)),
    Case("cookies", "Netgen, curved interfaces", Cookies, COOKIES, (1e-3, 3e-4, 1e-4, 3e-5)),
    Case(
        "fourier-modes",
        "100 parameters",
        lambda: FourierModes(100),
        FOURIER_MODES,
        (1e-4, 3e-5, 1e-5, 3e-6),
    ),
]
