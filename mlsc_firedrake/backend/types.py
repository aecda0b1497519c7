"""Names for the kinds of Firedrake and UFL object that have no single class."""

from __future__ import annotations

from typing import TypeAlias

import finat.ufl
import firedrake as fd
import ufl
from mpi4py import MPI

Comm: TypeAlias = MPI.Comm
Mesh: TypeAlias = fd.MeshGeometry
Space: TypeAlias = fd.functionspaceimpl.WithGeometry
Element: TypeAlias = finat.ufl.FiniteElementBase
Expr: TypeAlias = ufl.core.expr.Expr
Vector: TypeAlias = fd.Function | fd.Cofunction
Datum: TypeAlias = fd.Function | fd.Constant
