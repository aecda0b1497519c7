"""Problems whose goal is a largest stress."""

from typing import Any

import firedrake as fd
from scipy import stats

import mlsc_firedrake as mlsc

OUTER_RADIUS = 5.0  # in radii of the hole
POISSON = 0.3


class Kirsch(mlsc.Problem):
    """A quarter of a plate with a hole, under two far stresses a and b (Kirsch, 1898).

    Its rim bears the exact tractions. The largest von Mises stress is a + b + 2 |a - b|, at one of two places.
    """

    distribution = {"a": stats.norm(100, 15), "b": stats.norm(80, 15), "modulus": stats.lognorm(0.05, scale=210e3)}
    MEAN = 180 + 2 * stats.foldnorm(20 / 450**0.5, scale=450**0.5).mean()

    def mesh(self, comm: Any) -> Any:
        return fd.UnitSquareMesh(2, 4, comm=comm)

    def deformation(self, x: Any, y: Any) -> Any:
        angle = fd.pi / 2 * x[1]
        return (1 + (OUTER_RADIUS - 1) * x[0]) * fd.as_vector([fd.cos(angle), fd.sin(angle)])

    def function_space(self, mesh: Any, degree: int) -> Any:
        return fd.VectorFunctionSpace(mesh, "Lagrange", degree)

    def stress(self, u: Any, y: Any) -> Any:
        swelling = POISSON / (1 - POISSON) * fd.div(u) * fd.Identity(2)
        return y["modulus"] / (1 + POISSON) * (fd.sym(fd.grad(u)) + swelling)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        radial = fd.SpatialCoordinate(u.ufl_function_space().mesh()) / OUTER_RADIUS
        cosine = 2 * radial[0] ** 2 - 1  # of twice the angle
        sine = 2 * radial[0] * radial[1]
        near = OUTER_RADIUS**-2
        half_difference = (y["a"] - y["b"]) / 2
        normal = (1 - near) * ((y["a"] + y["b"]) / 2 + half_difference * (1 - 3 * near) * cosine)
        shear = -half_difference * (1 - near) * (1 + 3 * near) * sine
        traction = normal * radial + shear * fd.perp(radial)
        return fd.inner(self.stress(u, y), fd.grad(v)) * fd.dx - fd.inner(traction, v) * fd.ds(2)

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        return [fd.DirichletBC(V.sub(1), 0, 3), fd.DirichletBC(V.sub(0), 0, 4)]

    def von_mises(self, u: Any, y: Any) -> Any:
        stress = self.stress(u, y)
        return fd.sqrt(fd.tr(stress) ** 2 - 3 * fd.det(stress))

    def goal(self, u: Any, y: Any) -> Any:
        return mlsc.maximum(self.von_mises(u, y))


class KirschSensor(Kirsch):
    """The stress at one of the two peaks, which is |3 a - b|."""

    MEAN = 220.0

    def goal(self, u: Any, y: Any) -> Any:
        return mlsc.at(self.von_mises(u, y), (0, 1))
