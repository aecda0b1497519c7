"""Where the entries of element matrices go in a matrix of compressed rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mlsc_firedrake.core.numerics import Array

Coupling = tuple[Array, Array]  # the nodes of the rows and of the columns, each of shape (entities, nodes)
MAX_UNBATCHED_PAIRS = 500_000  # pairs of nodes. More are looked up in batches, which halves the time
MAX_BATCHES = 8  # SciPy gives up its binary search for a batch of less than a tenth of the pattern


class Pattern:
    """Holds the sparsity pattern of a matrix, as the ``pointers`` and ``columns`` of compressed rows.

    Node n has ``sizes[n]`` consecutive dofs. Nodes that are not ``live`` are coupled to themselves alone. The whole
    diagonal is stored, also where a saddle point leaves it zero, since factorisations need that.

    The array of values begins with ``spare`` entries, which take the blocks that are left out. Places in that array
    count in runs of ``unit`` entries, which lie side by side in every element matrix too.
    """

    def __init__(self, couplings: Sequence[Coupling], sizes: Array, live: Array, unit: int) -> None:
        self.unit = unit
        self._sizes = sizes
        pairs = _node_pairs(couplings, live)
        self.pointers = pairs.indptr
        self.columns = pairs.indices
        largest = sizes.max(initial=1)
        first_entries = self._widen(pairs) if largest > 1 else np.arange(pairs.nnz, dtype=self.columns.dtype)
        longest_row = np.diff(self.pointers).max(initial=1)
        self.spare = int(largest * longest_row)
        places = (self.spare + first_entries) // unit
        self._block_places = sparse.csr_array((places, pairs.indices, pairs.indptr), pairs.shape)

    def _widen(self, pairs: sparse.csr_array) -> Array:
        """Turn the pattern of nodes into that of dofs. Return the first entry of each pair's block."""
        integer = pairs.indices.dtype
        sizes = self._sizes.astype(integer)
        first_dofs = np.cumsum(sizes, dtype=integer) - sizes
        # First make one row of dofs for each node, and then repeat it for each dof of that node.
        widths = sizes[pairs.indices]
        bounds = np.cumulative_sum(widths, dtype=integer, include_initial=True)
        block_starts = bounds[:-1]
        row_starts = bounds[pairs.indptr]
        columns = np.repeat(first_dofs[pairs.indices] - block_starts, widths)
        columns += np.arange(len(columns), dtype=integer)
        ones = np.ones_like(columns, dtype=bool)
        by_node = sparse.csr_array((ones, columns, row_starts), (len(sizes), sizes.sum()))
        node_of_dof = np.arange(len(sizes), dtype=integer).repeat(sizes)
        by_dof = by_node[node_of_dof]
        self.pointers = by_dof.indptr
        self.columns = by_dof.indices
        self._row_lengths = np.diff(row_starts) // self.unit
        shifts = self.pointers[first_dofs] - row_starts[:-1]
        return block_starts + shifts.repeat(np.diff(pairs.indptr))

    def by_row(self, values: Array) -> Array:
        """Return for each entry the value of its row."""
        return np.repeat(values, np.diff(self.pointers))

    def places(self, coupling: Coupling, integer: type) -> Array:
        """Return the place of each run of the element matrices, with the axes (entity, node, component, run)."""
        rows, columns = coupling
        if not len(rows):
            return np.zeros(0, dtype=integer)
        places = self._look_up(rows, columns, integer)
        height = self._sizes[rows.flat[0]]
        width = self._sizes[columns.flat[0]] // self.unit
        if width > 1:
            places = places.repeat(width, axis=-1)
            places += np.tile(np.arange(width, dtype=integer), columns.shape[1])
        if height > 1:
            row_offsets = self._row_lengths[rows, None] * np.arange(height)
            places = places + row_offsets[..., None].astype(integer)
        return places

    def _look_up(self, rows: Array, columns: Array, integer: type) -> Array:
        """Return the first place of each pair's block, with the axes (entity, row node, 1, column node)."""
        count, height = rows.shape
        width = columns.shape[1]
        places: Array = np.empty((count, height, 1, width), dtype=integer)
        step = count
        if places.size > MAX_UNBATCHED_PAIRS:
            pairs_in_batch = self._block_places.nnz // MAX_BATCHES
            step = max(pairs_in_batch // (height * width), 1)
        for start in range(0, count, step):
            batch = slice(start, start + step)
            row_nodes = rows[batch].repeat(width)
            column_nodes = columns[batch].repeat(height, axis=0).ravel()
            places[batch] = self._block_places[row_nodes, column_nodes].reshape(-1, height, 1, width)
        return places


def _node_pairs(couplings: Sequence[Coupling], live: Array) -> sparse.csr_array:
    """Return the matrix that tells which nodes are coupled."""
    pairs = sparse.eye_array(len(live), dtype=bool, format="csr")
    for rows, columns in couplings:
        # Transposing the product sorts its indices.
        transposed = _incidence(columns, live).T.tocsr() @ _incidence(rows, live)
        pairs += transposed.T.tocsr()
    pairs.sort_indices()
    return pairs


def _incidence(nodes: Array, live: Array) -> sparse.csr_array:
    """Return the matrix that tells the live nodes of each entity."""
    count, width = nodes.shape
    pointers = width * np.arange(count + 1, dtype=nodes.dtype)
    columns = nodes.ravel()
    return sparse.csr_array((live[columns], columns, pointers), (count, len(live)))
