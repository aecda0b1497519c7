"""The mesh in an input file of Abaqus or CalculiX, with its sets and surfaces as groups.

meshio's reader overwrites the nodes of earlier parts, ignores instances, and misplaces sets.
"""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.mesh_io.description import AMBIGUOUS, Description, Name
from mlsc_firedrake.mesh_io.shapes import Block

from .abaqus_cards import read_cards
from .abaqus_deck import FREE_SURFACE, NODE_SURFACE, Deck, Member, NamedSets
from .abaqus_keywords import ElementType
from .grouping import Grouping

NODE_KINDS = ("NSET", NODE_SURFACE)


def read(path: Path) -> Description:
    """Read the file. Names are numbered from 1, those of element sets first."""
    deck = Deck.of(read_cards(path))
    builder = Builder(deck)
    ordered = sorted(deck.sets.values(), key=lambda named: "ELSET" not in named.members)
    for marker, named in enumerate(ordered, 1):
        builder.add_groups(named, marker)
    builder.mesh.names += _short_names(deck, builder.mesh.names)
    return builder.mesh.checked()


class Builder:
    """Turns a deck into a description of its mesh."""

    def __init__(self, deck: Deck) -> None:
        self.deck = deck
        self.place = {member: place for place, member in enumerate(deck.nodes)}
        points = np.reshape(list(deck.nodes.values()), (-1, 3))
        blocks = self._blocks(list(deck.elements), ())
        self.mesh = Description(points, list(blocks.values()))
        self.grouping = Grouping(self.mesh)
        self.grouping.refuse_loose_elements()

    def _places(self, nodes: list[Member]) -> list[int]:
        """Return the rows of these nodes among the mesh's points."""
        try:
            return [self.place[node] for node in nodes]
        except KeyError as error:
            raise _undefined("node", *error.args) from error

    def _blocks(self, members: list[Member], groups: tuple[int, ...]) -> dict[ElementType, Block]:
        """Sort elements into blocks by their types."""
        rows = defaultdict(list)
        for member in members:
            if member not in self.deck.elements:
                raise _undefined("element", member)
            kind, nodes = self.deck.elements[member]
            rows[kind].append(self._places(nodes))
        blocks = {}
        for kind, places in rows.items():
            ordered = _in_order(kind, np.array(places))
            blocks[kind] = Block(kind.shape, ordered, groups)
        return blocks

    def add_groups(self, named: NamedSets, marker: int) -> None:
        """Add the sets and surfaces of one name. An element set may share it with a surface, as cells with facets."""
        name = named.full_name
        blocks = []
        in_set: dict[int, set[Member]] = defaultdict(set)  # the elements that give a group of each dimension
        in_surface: dict[int, set[Member]] = defaultdict(set)
        for kind, members in named.members.items():
            if kind in NODE_KINDS:
                continue
            sources = in_set if kind == "ELSET" else in_surface
            for element, cells in self._blocks(members, (marker,)).items():
                for block in self._faces(element, cells, kind):
                    blocks.append(block)
                    sources[block.dimension].update(members)
        self.mesh.blocks += blocks
        self.mesh.names += [(block.dimension, marker, name) for block in blocks]
        for dimension in in_set.keys() & in_surface.keys():
            if in_set[dimension] != in_surface[dimension]:
                self.mesh.names.append((AMBIGUOUS, marker, name))
        if any(block.dimension < self.grouping.dimension - 1 for block in blocks):
            return
        for kind in NODE_KINDS:
            if named.members.get(kind):
                nodes = self._places(named.members[kind])
                self._add_node_set(np.array(nodes), marker, name)

    def _add_node_set(self, nodes: Array, marker: int, name: str) -> None:
        """Add the facets of a node set, unless facets have its name already."""
        if self.grouping.facets_named(name):
            self.grouping.compare_node_set(nodes, name)
        else:
            self.grouping.add_node_set(nodes, marker, name)

    def _faces(self, element: ElementType, cells: Block, kind: str) -> list[Block]:
        """Return what a set or a surface of this kind takes of the elements."""
        if kind == "ELSET":
            return [cells]
        if kind != FREE_SURFACE:
            side = element.side(kind)
            return [cells if side is None else cells.side(side)]
        if element.kind != "continuum" or cells.dimension < self.grouping.dimension:
            return [cells]
        return [self.grouping.outer(cells.side(side)) for side in element.sides]


def _in_order(kind: ElementType, nodes: Array) -> Array:
    """Move the middle node of a quadratic line behind its ends."""
    if kind.shape == "line" and kind.node_count == 3:
        return nodes[:, [0, 2, 1]]
    return nodes


def _undefined(what: str, member: Member) -> InputError:
    """Make the refusal of a node or an element that the file does not define."""
    instance, number = member
    whose = f" of {instance}" if instance else ""
    return InputError(f"it uses {what} {number}{whose}, which it does not define; add that, or take it out where used")


def _short_names(deck: Deck, names: list[Name]) -> list[Name]:
    """Name the sets of a part without their instances too, unless the assembly or another part has the same name."""
    parts_by_name = defaultdict(set)
    for named in deck.sets.values():
        part = deck.part_of.get(named.instance)
        parts_by_name[named.name.upper()].add(part)
    short: list[Name] = []
    for dimension, marker, full_name in names:
        named = deck.sets[full_name.upper()]
        if named.instance and len(parts_by_name[named.name.upper()]) == 1:
            short.append((dimension, marker, named.name))
    return short
