"""The bracket's largest von Mises stress, away from the wall at whose edges it is infinite."""

from firedrake import Constant, Form, Function, SpatialCoordinate, dev, inner, sqrt

import mlsc_firedrake as mlsc
from mlsc_firedrake.problems.bracket import Bracket

CLEARANCE = 10  # mm from the wall, which is where the fillet ends


class BracketStress(Bracket):
    """The goal is in N/mm²."""

    default_tolerance = 4.0  # 5%

    def goal(self, u: Function, y: Constant) -> Form:
        deviator = dev(self.stress(u, y))
        von_mises = sqrt(1.5 * inner(deviator, deviator))
        x = SpatialCoordinate(u.ufl_function_space().mesh())
        return mlsc.maximum(von_mises, where=x[0] > CLEARANCE)
