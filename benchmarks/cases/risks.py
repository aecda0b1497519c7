"""Random problems whose goal is a loss in a tail, or the worst of several sensors. Their parameters are normal."""

import math

import firedrake as fd
import numpy as np
from firedrake import Constant, DirichletBC, conditional, ds, dx, exp, sin
from scipy.stats import norm

from .base import position
from .families import Family


class Risk(Family):
    count: int

    def __init__(self, seed):
        self.random, self.distribution = np.random.default_rng(seed), [norm()] * self.count
        self.cells, self.numbers = int(self.random.choice([2, 3, 4, 8])), self.draw()
        self.c = Constant(self.numbers)


class Losses(Risk):
    """a load's excess over a limit that 1% to 10% of the samples pass, alone or beside a smooth term"""

    count, is_in_load = 5, True

    def __init__(self, seed):
        """The rod's integral is ``median`` exp(spread z), with z standard normal: Black and Scholes's formula."""
        super().__init__(seed)
        *weights, waves, score, smooth = self.numbers
        spread = float(np.linalg.norm(weights))
        self.median = (2 * (1 - math.cos(waves)) / waves - math.sin(waves)) / (2 * waves**2)
        self.limit, growth = math.exp(spread * score), math.exp(spread**2 / 2)
        loss = growth * norm.sf(score - spread) - self.limit * norm.sf(score)
        self.mean, self.tolerance = loss + smooth * growth, loss * self.power(-0.6, -0.2)
        self.c = Constant([*self.numbers, self.limit, self.median])

    def draw(self):
        weights = self.random.normal(size=self.count) * self.power(-1.2, -0.7)
        waves = math.pi * (2 * self.random.integers(4) + 1) + self.between(-1, 1)
        return [*weights, waves, norm.isf(self.power(-2, -1)), self.maybe(self.power(-2, 0))]

    def residual(self, u, v, y):
        *weights, waves, _, smooth, limit, median = (self.c[n] for n in range(self.count + 5))
        stiffness, load = exp(-weights[0] * y[0]), exp(sum(weights[n] * y[n] for n in range(1, self.count)))
        if self.is_in_load:
            load = smooth * load + fd.max_value(load - limit * stiffness, 0)
        return (stiffness * u.dx(0) * v.dx(0) - load / median * sin(waves * position(u)[0]) * v) * dx


class Excesses(Losses):
    """the same, taken of the solution by derived_goals"""

    is_in_load = False

    def derived_goals(self, goals, y):
        return self.numbers[-1] * goals + max(goals - self.limit, 0)


class Sensors(Risk):
    """the worst of two sensors, one of which the first mesh underrates"""

    count = 2

    def __init__(self, seed):
        """They read exp(-a y0) and share exp(b y1), and the larger of two lognormals has a closed form."""
        super().__init__(seed)
        _, a, b, share = self.numbers
        gap, spread = -math.log(share), math.hypot(a, b)
        self.mean = math.exp(a**2 / 2) * norm.cdf((gap + a**2) / spread)
        self.mean += share * math.exp(b**2 / 2) * norm.cdf((b**2 - gap) / spread)
        self.tolerance = self.mean * self.power(-2.3, -1.3)

    def draw(self):
        return [self.power(-3.5, -2.2), self.between(0.1, 0.5), self.between(0.05, 0.3), self.power(-0.2, 0.3)]

    def residual(self, u, v, y):
        return ((self.c[0] * exp(self.c[1] * y[0])) ** 2 * u.dx(0) * v.dx(0) + u * v) * dx

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, 1, 1), DirichletBC(V, self.c[3] * exp(self.c[2] * y[1]), 2)]

    def goal(self, u, y):
        return [conditional(position(u)[0] < 0.5, 2 * self.c[0], 0) * u.dx(0) ** 2 * dx, u * ds(2)]

    def derived_goals(self, goals, y):
        return max(goals)


RISKS = {"losses": Losses, "excesses": Excesses, "sensors": Sensors}
