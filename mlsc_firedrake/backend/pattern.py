"""Where the entries of element matrices go in a matrix of compressed rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mlsc_firedrake.core.numerics import Array

Coupling = tuple[Array, Array]  # the nodes of the rows and of the columns, each of shape (entities, nodes)
IN_CACHE = 500_000  # pairs of nodes. More are looked up in parts, which halves the time
PARTS = 8  # of the pattern's size; below a tenth of it, SciPy gives up its binary search


class Pattern:
    """Node n has ``sizes[n]`` dofs in a row. Nodes that are not ``live`` are coupled to themselves alone.

    The whole diagonal is stored, also where a saddle point leaves it zero: factorisations need that. Places count in
    ``unit``s of entries, which lie side by side in every element matrix too.
    """

    def __init__(self, couplings: Sequence[Coupling], sizes: Array, live: Array, unit: int) -> None:
        pairs, self._sizes = sparse.eye_array(len(sizes), dtype=bool, format="csr"), sizes
        for rows, columns in couplings:
            pairs = pairs + (_incidence(columns, live).T.tocsr() @ _incidence(rows, live)).T.tocsr()
        pairs.sort_indices()
        self.unit = unit
        self.pointers, self.columns = pairs.indptr, pairs.indices
        corners = self._widen(pairs) if sizes.max(initial=1) > 1 else np.arange(pairs.nnz, dtype=pairs.indices.dtype)
        # So many places before the first entry take the blocks that are left out.
        self.spare = int(sizes.max(initial=1) * np.diff(self.pointers).max(initial=1))
        self._corners = sparse.csr_array(((self.spare + corners) // unit, pairs.indices, pairs.indptr), pairs.shape)

    def _widen(self, pairs: sparse.csr_array) -> Array:
        """From nodes to dofs. Returns the place of each pair's first entry."""
        sizes = self._sizes.astype(integer := pairs.indices.dtype)
        ends = np.cumsum(np.insert(widths := sizes[pairs.indices], 0, 0), dtype=integer)
        first, starts = np.cumsum(sizes, dtype=integer) - sizes, ends[pairs.indptr]
        indices = np.repeat(first[pairs.indices] - ends[:-1], widths) + np.arange(ends[-1], dtype=integer)
        by_node = sparse.csr_array((np.ones(len(indices), dtype=bool), indices, starts), (len(sizes), sizes.sum()))
        by_dof = by_node[np.repeat(np.arange(len(sizes), dtype=integer), sizes)]
        self.pointers, self.columns, self._lengths = by_dof.indptr, by_dof.indices, np.diff(starts) // self.unit
        return ends[:-1] + np.repeat(self.pointers[first] - starts[:-1], np.diff(pairs.indptr))

    def by_row(self, values: Array) -> Array:
        """For each entry, the value of its row."""
        return np.repeat(values, np.diff(self.pointers))

    def places(self, coupling: Coupling, integer: type) -> Array:
        """Of the element matrices' units, in their order."""
        rows, columns = coupling
        if not len(rows):
            return np.zeros(0, dtype=integer)
        heads: Array = np.empty((*rows.shape, 1, columns.shape[1]), dtype=integer)
        step = max(self._corners.nnz // PARTS // heads[0].size, 1) if heads.size > IN_CACHE else len(rows)
        for own in (slice(start, start + step) for start in range(0, len(rows), step)):
            pairs = np.repeat(rows[own], columns.shape[1]), np.repeat(columns[own], rows.shape[1], axis=0).ravel()
            heads[own] = self._corners[pairs].reshape(heads[own].shape)
        height, width = self._sizes[rows.flat[0]], self._sizes[columns.flat[0]] // self.unit
        if width > 1:
            heads = np.repeat(heads, width, axis=-1) + np.tile(np.arange(width, dtype=integer), columns.shape[1])
        if height > 1:
            return heads + (self._lengths[rows][..., None, None] * np.arange(height)[:, None]).astype(integer)
        return heads


def _incidence(nodes: Array, live: Array) -> sparse.csr_array:
    pointers = np.arange(len(nodes) + 1, dtype=nodes.dtype) * nodes.shape[1]
    return sparse.csr_array((live[nodes].ravel(), nodes.ravel(), pointers), (len(nodes), len(live)))
