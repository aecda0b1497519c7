"""Turns a file's sets and markers into groups, while its cells still have the shapes that the file gave them."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.mesh_io.description import AMBIGUOUS, NO_FACETS, Description
from mlsc_firedrake.mesh_io.shapes import Block, among, node_set_keys, widened


class Grouping:
    """Adds groups to a mesh. In a mesh that has faces of both shapes, a triangle repeats its last corner."""

    def __init__(self, mesh: Description) -> None:
        self.mesh = mesh
        self.dimension = mesh.dimension
        self.cells = mesh.distinct_cells()
        self.curved = mesh.curved
        self.corners = _corners_of(self.cells)
        sides = [block.all_sides() for block in self.cells]
        widest = max(sides, key=lambda block: block.nodes.shape[1])
        width = widest.nodes.shape[1]
        listed = np.vstack([widened(block.nodes, width) for block in sides])
        _, first, counts = np.unique(node_set_keys(listed), return_index=True, return_counts=True)
        self.facets = Block(widest.shape, listed[first])
        self.is_outer = counts == 1

    def lies_on_cells(self, block: Block) -> bool:
        """Tell whether each element of a lower dimension is a facet, an edge or a node of some cell."""
        if block.dimension == self.dimension - 1:
            return bool(among(block.corners, self.facets.nodes).all())
        if block.dimension == 1:
            edges = np.vstack([cells.edges() for cells in self.cells])
            return bool(among(block.corners, edges).all())
        nodes = np.concatenate([cells.nodes.ravel() for cells in self.mesh.cell_blocks()])
        return bool(np.isin(block.nodes, nodes).all())

    def refuse_loose_elements(self) -> None:
        """Refuse the structural elements that a mesh of cells would lose."""
        for block in self.mesh.blocks:
            if block.dimension < self.dimension and not self.lies_on_cells(block):
                raise InputError(
                    f"it has shells, beams or points ({block.shape} elements) that are no sides or edges of its cells; "
                    "keep one kind of part"
                )

    def outer(self, sides: Block) -> Block:
        """Return those of the sides that lie on the boundary."""
        is_outer = among(sides.nodes, self.facets.nodes[self.is_outer])
        return Block(sides.shape, sides.nodes[is_outer], sides.groups)

    def add_markers(self, markers: list[Array]) -> None:
        """Add a group for each marker of the elements, which are given block by block. A negative one is none."""
        for block, numbers in zip(list(self.mesh.blocks), markers, strict=False):
            for marker in np.unique(numbers[numbers >= 0]).tolist():
                group = Block(block.shape, block.nodes[numbers == marker], (marker,))
                # Meshers give the number 0 to what is left of the geometry.
                if marker or group.dimension == self.dimension or self._are_facets(group):
                    self.mesh.blocks.append(group)

    def _are_facets(self, block: Block) -> bool:
        return block.dimension == self.dimension - 1 and self.lies_on_cells(block)

    def add_node_set(self, nodes: Array, marker: int, name: str) -> None:
        """Add the facets whose nodes are all in the set, if they use all the set's corners.

        Those on the boundary are tried first. Those inside count too, unless the set fills a cell.
        """
        in_set = np.zeros(len(self.mesh.points), dtype=bool)
        in_set[nodes] = True
        is_whole = self._whole_facets(in_set)
        candidates = [is_whole & self.is_outer]
        filled = [in_set[block.nodes].all(axis=1) for block in self.cells]
        if not np.concatenate(filled).any():
            candidates.append(is_whole)
        corner_count = in_set[self.corners].sum()
        for chosen in candidates:
            facets = self.facets.nodes[chosen]
            if len(facets) and len(np.unique(facets)) == corner_count:
                self.mesh.blocks.append(Block(self.facets.shape, facets, (marker,)))
                self.mesh.names.append((self.dimension - 1, marker, name))
                return
        self.mesh.names.append((NO_FACETS, marker, name))

    def _whole_facets(self, in_set: Array) -> Array:
        """Tell which facets have their corners in the set, and the middles of their edges too."""
        is_whole: Array = np.all(in_set[self.facets.nodes], axis=1)
        if self.dimension == 1 or not is_whole.any():
            return is_whole
        for block in self.curved:
            edges = block.edges()
            has_ends = in_set[edges].all(axis=1)
            has_middle = in_set[block.middles()]
            broken = edges[has_ends & ~has_middle]
            if len(broken):
                is_broken = among(self.facets.edges(), broken)
                is_whole &= ~is_broken.reshape(len(is_whole), -1).any(axis=1)
        return is_whole

    def facets_named(self, name: str) -> list[Block]:
        """Return the blocks of facets that have this name."""
        wanted = (self.dimension - 1, name)
        markers = {marker for dimension, marker, known in self.mesh.names if (dimension, known) == wanted}
        return [block for block in self.mesh.of_dimension(self.dimension - 1) if markers.intersection(block.groups)]

    def compare_node_set(self, nodes: Array, name: str) -> None:
        """Mark the name as ambiguous, unless the facets that have it already are those of this set."""
        blocks = self.facets_named(name)
        corners_in_set = np.intersect1d(nodes, self.corners)
        if not np.array_equal(_corners_of(blocks), corners_in_set):
            marker = blocks[0].groups[0]
            self.mesh.names.append((AMBIGUOUS, marker, name))


def _corners_of(blocks: list[Block]) -> Array:
    """Return the nodes that are corners in these blocks."""
    corners = [block.corners.ravel() for block in blocks]
    return np.unique(np.concatenate(corners))
