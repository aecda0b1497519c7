"""One number that stands for the principal part of an operator at each point."""

from __future__ import annotations

import math

import firedrake as fd
import numpy as np
import ufl

from .principal_part import principal_part


def generic_stiffness(residual: ufl.Form, u: fd.Function, components: slice = slice(None)) -> ufl.Form:
    """Return A G : G for a gradient G of these components that has no special direction.

    G has the norm 1, so this is the conductivity, or a mean of the elastic moduli.
    """
    shape = ufl.grad(u).ufl_shape
    generic = np.cos(np.arange(math.prod(shape)) ** 2).reshape(-1, shape[-1])
    gradient = np.zeros_like(generic)
    gradient[components] = generic[components]
    return principal_part(residual, u, fd.Constant(gradient.reshape(shape) / np.linalg.norm(gradient)))
