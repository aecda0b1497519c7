"""The nodes, elements and sets that the cards of Abaqus or CalculiX define, with each instance in its place."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError

from .abaqus_cards import Card
from .abaqus_keywords import ElementType, element_type

Member = tuple[str, int]  # an instance, which is "" for the assembly, and a number in it
NODE_SURFACE = "NODE SURFACE"
FREE_SURFACE = "FREE SURFACE"


@dataclass
class NamedSets:
    """Holds the sets and surfaces of one name.

    Members are by kind: "NSET", "ELSET", ``NODE_SURFACE``, ``FREE_SURFACE``, or a face such as "S1".
    """

    instance: str
    name: str
    members: dict[str, list[Member]] = field(default_factory=dict)

    @property
    def full_name(self) -> str:
        return _qualified(self.instance, self.name)


@dataclass
class Deck:
    """Holds what an input deck defines."""

    nodes: dict[Member, Array] = field(default_factory=dict)
    elements: dict[Member, tuple[ElementType, list[Member]]] = field(default_factory=dict)
    sets: dict[str, NamedSets] = field(default_factory=dict)  # by their full names, in capitals
    part_of: dict[str, str] = field(default_factory=dict)  # each instance

    @classmethod
    def of(cls, cards: list[Card]) -> Deck:
        """Take in the cards of a whole file."""
        deck = cls()
        parts: dict[str, list[Card]] = {}
        remaining = iter(cards)
        for card in remaining:
            if card.keyword == "PART":
                parts[card.option("NAME").upper()] = _until(remaining, "ENDPART")
            elif card.keyword == "INSTANCE":
                deck._add_instance(card, parts, _until(remaining, "ENDINSTANCE"))
            else:
                deck._add(card, "")
        if parts and not deck.elements:
            if len(parts) > 1:
                raise InputError("it has several parts, and no assembly that places them; make an instance of each")
            (only_part,) = parts.values()
            for card in only_part:
                deck._add(card, "")
        return deck

    def _add_instance(self, card: Card, parts: dict[str, list[Card]], inner: list[Card]) -> None:
        """Copy a part, shift it, and then turn it about the axis through two points."""
        instance = card.option("NAME").upper()
        part = card.option("PART").upper()
        if part not in parts:
            raise InputError(f"{card.line.place}: the part {part} is not defined; include its file")
        self.part_of[instance] = part
        for part_card in parts[part] + inner:
            self._add(part_card, instance)
        members = [member for member in self.nodes if member[0] == instance]
        points = np.reshape([self.nodes[member] for member in members], (-1, 3))
        if card.rows:
            points += _vector(card.rows[0])
        if len(card.rows) > 1:
            turn = card.rows[1]
            origin = _vector(turn[:3])
            axis = _vector(turn[3:6]) - origin
            angle = _number(turn[6])
            rotation = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=True)
            points = origin + rotation.apply(points - origin)
        self.nodes.update(zip(members, points, strict=True))

    def _add(self, card: Card, instance: str) -> None:
        """Take in a card of this instance."""
        try:
            if card.keyword == "NODE":
                self._add_nodes(card, instance)
            elif card.keyword == "ELEMENT":
                self._add_elements(card, instance)
            elif card.keyword == "SURFACE":
                self._add_surface(card, instance)
            elif card.keyword in ("NSET", "ELSET"):
                members = self._listed(card, card.options.get("INSTANCE", instance).upper())
                self._extend(card.option(card.keyword), instance, card.keyword, members)
            else:
                raise InputError("it is out of place")
        except ValueError as error:
            raise InputError(f"*{card.spelling} in {card.line.place}: {error}") from error

    def _add_nodes(self, card: Card, instance: str) -> None:
        """Take in a card of *NODE."""
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise InputError("the nodes are not in Cartesian coordinates; write the file again without SYSTEM=")
        members = []
        for number, *values in card.rows:
            if len(values) > 3 and len(values) != 6 and all(values):  # a normal may follow the position
                raise InputError(f"node {number} has {len(values)} coordinates; write decimals with a point")
            member = (instance, int(number))
            self.nodes[member] = _vector(values)
            members.append(member)
        self._extend(card.options.get("NSET"), instance, "NSET", members)

    def _add_elements(self, card: Card, instance: str) -> None:
        """Take in a card of *ELEMENT, in which an element may go on over several rows."""
        kind = element_type(card.option("TYPE").upper())
        most = kind.node_count + 1 if kind.kind == "beam" else kind.node_count  # one more node may orient a beam
        members = []
        words: list[str] = []
        for row in card.rows:
            words += filter(None, row)
            if len(words) <= kind.node_count:
                continue
            number, *nodes = words
            if len(nodes) > most:
                break
            member = (instance, int(number))
            element = (kind, [_member(word, instance) for word in nodes[: kind.node_count]])
            if self.elements.setdefault(member, element) != element:
                raise InputError(f"two elements have the number {number}; renumber one")
            members.append(member)
            words = []
        if words:
            raise InputError(f"element {words[0]} does not have the {kind.node_count} nodes of its type")
        self._extend(card.options.get("ELSET"), instance, "ELSET", members)

    def _add_surface(self, card: Card, instance: str) -> None:
        """Take in a card of *SURFACE."""
        name = card.option("NAME")
        kind = card.options.get("TYPE", "ELEMENT").upper()
        if kind not in ("ELEMENT", "NODE"):
            raise InputError(f"a surface of TYPE={kind} is no part of the mesh; delete it")
        for word, *rest in card.rows:
            if kind == "NODE":
                self._extend(name, instance, NODE_SURFACE, self._members(word, instance, "NSET"))
            else:
                face = rest[0].upper() if rest else FREE_SURFACE
                self._extend(name, instance, face, self._members(word, instance, "ELSET"))

    def _listed(self, card: Card, instance: str) -> list[Member]:
        """Return the members that a card of *NSET or *ELSET lists."""
        if card.keyword == "NSET" and "ELSET" in card.options:
            elements = self._members(card.options["ELSET"], instance, "ELSET")
            return [node for member in elements for node in self.elements[member][1]]
        members = []
        if "GENERATE" not in card.options:
            for word in card.words():
                members += self._members(word, instance, card.keyword)
            return members
        known = self.nodes if card.keyword == "NSET" else self.elements
        for row in card.rows:
            first, last, step, *_ = [*map(int, filter(None, row)), 1]
            span = range(first, last + 1, step or 1)
            if len(span) > len(known):  # a range may have gaps
                members += [member for member in known if member[0] == instance and member[1] in span]
            else:
                members += [(instance, number) for number in span if (instance, number) in known]
        return members

    def _members(self, word: str, instance: str, kind: str) -> list[Member]:
        """Return the members of the set with this name, or the one with this number."""
        named = self.sets.get(_qualified(instance, word).upper())
        if named and kind in named.members and not word.isdigit():
            return list(named.members[kind])
        if not word.rpartition(".")[2].isdigit():
            raise InputError(f"no *{kind} {word} comes before it; define that first")
        return [_member(word, instance)]

    def _extend(self, name: str | None, instance: str, kind: str, members: list[Member]) -> None:
        """Add members to the set of this name and kind."""
        if name:
            named = NamedSets(instance, name)
            named = self.sets.setdefault(named.full_name.upper(), named)
            named.members.setdefault(kind, []).extend(members)


def _until(cards: Iterator[Card], keyword: str) -> list[Card]:
    """Take the cards up to this keyword."""
    taken: list[Card] = []
    for card in cards:
        if card.keyword == keyword:
            return taken
        taken.append(card)
    raise ValueError(f"it ends before *{keyword}")


def _qualified(instance: str, name: str) -> str:
    return f"{instance}.{name}" if instance else name


def _member(word: str, instance: str) -> Member:
    """Read a number, which may follow the name of its instance and a point."""
    prefix, _, number = word.rpartition(".")
    return prefix.upper() or instance, int(number)


def _number(word: str) -> float:
    """Read a number as Fortran writes it. A blank is zero."""
    return float(word.upper().replace("D", "E") or 0)


def _vector(words: list[str]) -> Array:
    """Read three numbers, of which the last may be left out."""
    return np.array([_number(word) for word in [*words, "", "", ""][:3]])
