"""The mesh in Nastran's bulk data, in small, large or free fields. An element's marker is its property's number.

meshio's reader passes over every card that it does not know, such as includes, coordinate systems and joints.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.mesh_io.description import Description
from mlsc_firedrake.mesh_io.shapes import CORNERS, DIMENSIONS, Block, node_counts

from .grouping import Grouping
from .includes import Line, include, lines_of

ELEMENTS: dict[str, tuple[str, range | list[int]]] = {  # the shape, and where the card lists each of VTK's nodes
    **dict.fromkeys(["CROD", "CTUBE", "CBAR", "CBEAM"], ("line", range(2))),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3"], ("triangle", range(3))),
    **dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6"], ("triangle", range(6))),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CQUADX4", "CPLSTN4", "CPLSTS4"], ("quad", range(4))),
    **dict.fromkeys(["CQUAD8", "CQUADX8", "CPLSTN8", "CPLSTS8"], ("quad", range(8))),
    **dict.fromkeys(["CQUAD", "CQUAD9"], ("quad", range(9))),
    **dict.fromkeys(["CPYRAM", "CPYRA"], ("pyramid", range(13))),
    "CTRIAX6": ("triangle", [0, 2, 4, 1, 3, 5]),
    "CTETRA": ("tetra", range(10)),
    "CPENTA": ("wedge", [*range(9), 12, 13, 14, 9, 10, 11]),
    "CHEXA": ("hexahedron", [*range(12), *range(16, 20), *range(12, 16)]),
}
FRAMES = ("CORD2R", "CORD2C", "CORD2S")
JOINING = """
    RBE1 RBE2 RBE3 RBAR RBAR1 RROD RTRPLT RJOINT RSPLINE RSSCON MPC MPCADD CELAS1 CELAS2 CELAS3 CELAS4 CDAMP1 CDAMP2
    CBUSH CBUSH1D CGAP CWELD CFAST BCTSET BGSET BCONECT BCTABLE
"""
HARMLESS = {
    "the job": """
        PARAM MDLPRM NLPARM NLSTEP NLPCI TSTEP TSTEPNL EIGR EIGRA EIGRL EIGB EIGC FREQ FREQ1 FREQ2 FREQ3 FREQ4 FREQ5 DTI
    """,
    "frames, which are refused where a node lies in one": "CORD1R CORD1C CORD1S",
    "properties": """
        PSOLID PLSOLID PSHELL PCOMP PCOMPG PSHEAR PPLANE PLPLANE PROD PTUBE PBAR PBARL PBEAM PBEAML BAROR BEAMOR SNORM
        NSM NSM1 NSML NSML1 NSMADD PCONV
    """,
    "materials": "MAT1 MAT2 MAT3 MAT4 MAT5 MAT8 MAT9 MAT10 MAT11 MATS1 MATEP MATHE MATHP MATT1 MATT2 MATT4 MATT5 MATT9",
    "supports": "SPC SPC1 SPCD SPCADD SUPORT SUPORT1 ASET ASET1 OMIT OMIT1 QSET QSET1 USET USET1 SPOINT",
    "loads": """
        LOAD FORCE FORCE1 FORCE2 MOMENT MOMENT1 MOMENT2 PLOAD PLOAD1 PLOAD2 PLOAD4 PLOADX1 GRAV ACCEL ACCEL1 RFORCE
        TEMP TEMPD TEMPP1 TEMPRB TEMPBC QVOL QHBDY QBDY1 QBDY2 QBDY3 DLOAD DAREA DELAY DPHASE LSEQ RLOAD1 RLOAD2 TLOAD1
        TLOAD2 RANDPS TIC LOADADD
    """,
    "tables": "TABLED1 TABLED2 TABLED3 TABLED4 TABLEM1 TABLEM2 TABLEM3 TABLEM4 TABLES1 TABLEST TABDMP1 TABRND1",
    "output": "PLOTEL SET1 SET3",
}
KNOWN = {"GRID", "GRDSET", *FRAMES, *ELEMENTS, *" ".join(HARMLESS.values()).split()}
BEGIN_BULK = re.compile(r"\s*BEGIN\s+BULK\s*$", re.IGNORECASE)
INCLUDE = re.compile(r"\s*INCLUDE\b", re.IGNORECASE)
BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")  # 1.5-3 is 1.5E-3
NO_MARKER = -1


class Element(NamedTuple):
    """Holds an element, with the places of its nodes, and the number of its property as its marker."""

    shape: str
    nodes: list[int]
    marker: int


class Card(NamedTuple):
    """Holds a card, with the fields of all its lines after the name."""

    name: str
    fields: list[str]
    line: Line

    def integer(self, place: int, default: int = 0) -> int:
        """Read a whole number."""
        return int(self._number(place, int, default))

    def vector(self, first: int) -> Array:
        """Read three real numbers."""
        return np.array([self._number(first + axis, float, 0.0) for axis in range(3)])

    def _number(self, place: int, kind: type, default: float) -> float:
        """Read a field as a number of this type, or return the default if it is blank."""
        if place >= len(self.fields) or not self.fields[place]:
            return default
        field = self.fields[place]
        spelled_out = BARE_EXPONENT.sub("E", field.replace("D", "E"))
        try:
            return kind(spelled_out)
        except ValueError as error:
            raise self.refusal(f"has {field!r} for a number; keep each field in its columns") from error

    def refusal(self, cause: str) -> InputError:
        """Make an error that says where the card is."""
        return InputError(f"{self.line.place}: {self.name} {cause}")


def read(path: Path) -> Description:
    """Read the file, and those that it includes."""
    cards = _cards(path)
    for card in cards:
        if card.name in JOINING.split():
            raise card.refusal("joins nodes, which a mesh cannot hold; merge the nodes that touch, and delete the card")
        if card.name not in KNOWN:
            raise card.refusal("is a card that is not read; delete it if the mesh is whole without it")
    points = _points(cards)
    place = {number: n for n, number in enumerate(points)}
    elements = [_element(card, place) for card in cards if card.name in ELEMENTS]
    positions = np.reshape(list(points.values()), (-1, 3))
    mesh = Description(positions, [])
    markers = []
    runs = itertools.groupby(elements, key=lambda element: (element.shape, len(element.nodes)))
    for (shape, _), run in runs:
        _, nodes, properties = zip(*run, strict=True)
        mesh.blocks.append(Block(shape, np.array(nodes)))
        markers.append(np.array(properties))
    grouping = Grouping(mesh)
    grouping.refuse_loose_elements()
    grouping.add_markers(markers)
    return mesh.checked()


def _lines(chain: list[Path]) -> Iterator[Line]:
    """Yield the lines of the chain's last file, and of those that it includes, without comments."""
    lines = iter(lines_of(chain[-1]))
    for line in lines:
        text = line.text.partition("$")[0].rstrip()
        keyword = INCLUDE.match(text)
        if keyword:
            name = text[keyword.end() :].strip()
            while name.count("'") == 1:  # a name may go on over lines
                following = next(lines, None)
                name += following.text.strip() if following else "'"
            yield from _lines(include(name.strip("'\""), chain))
        elif text and not text.startswith(("//", "#")):
            yield line._replace(text=text.upper())


def _cards(path: Path) -> list[Card]:
    """Return the cards of the bulk data. A file that has no BEGIN BULK is nothing else."""
    lines = list(_lines([path]))
    start = next((n + 1 for n, line in enumerate(lines) if BEGIN_BULK.match(line.text)), 0)
    cards: list[Card] = []
    for line in lines[start:]:
        if line.text.lstrip().startswith("ENDDATA"):
            return cards
        head, fields = _fields(line.text)
        if head[:1] not in ("", "+", "*"):
            cards.append(Card(head.rstrip("* "), fields, line))
        elif cards:
            cards[-1].fields.extend(fields)
        else:
            raise InputError(f"{line.place} continues no card; begin each card in the first column")
    if start:
        raise InputError("its bulk data do not end with ENDDATA; if nothing is missing, add that line")
    return cards


def _fields(text: str) -> tuple[str, list[str]]:
    """Cut a line into its first field and its data: eight small fields, or four large ones."""
    if "," not in text:
        text = text.expandtabs(8)
        head = text[:8].strip()
        width = 16 if "*" in head else 8
        return head, [text[start : start + width].strip() for start in range(8, 72, width)]
    head, *fields = [field.strip() for field in text.split(",")]
    count = 4 if "*" in head else 8
    is_real = re.fullmatch(r"\+\d*\.\S*", fields[-1])
    if fields[-1].startswith(("+", "*")) and not is_real:
        fields[-1] = ""  # it points to the next line
    if len(fields) == count + 1 and not fields[-1]:
        fields.pop()
    left_out = -len(fields) % count
    return head, fields + [""] * left_out


def _points(cards: list[Card]) -> dict[int, Array]:
    """Return the position of each node in the basic frame."""
    frames = {card.integer(0): card for card in cards if card.name in FRAMES}
    default_frame = next((card.integer(1) for card in cards if card.name == "GRDSET"), 0)
    grids = [card for card in cards if card.name == "GRID"]
    positions = np.reshape([card.vector(2) for card in grids], (-1, 3))
    in_frame = np.array([card.integer(1, default=default_frame) for card in grids])
    for frame in np.unique(in_frame).tolist():
        chosen = in_frame == frame
        positions[chosen] = _in_basic_frame(positions[chosen], frame, frames)
    points: dict[int, Array] = {}
    for card, position in zip(grids, positions, strict=True):
        number = card.integer(0)
        first_position = points.setdefault(number, position)
        if not np.array_equal(first_position, position):
            raise card.refusal(f"{number} is defined twice; renumber one")
    return points


def _in_basic_frame(points: Array, frame: int, frames: dict[int, Card]) -> Array:
    """Convert points from a frame, which has an origin, a point on its z axis and one in its xz plane."""
    if frame == 0:
        return points
    if frame not in frames:
        raise InputError(f"no CORD2R, CORD2C or CORD2S defines its coordinate system {frame}; a CORD1 is not read")
    card = frames[frame]
    others = {number: other for number, other in frames.items() if number != frame}
    defining = np.array([card.vector(first) for first in (2, 5, 8)])
    origin, on_axis, in_plane = _in_basic_frame(defining, card.integer(1), others)
    z = on_axis - origin
    y = np.cross(z, in_plane - origin)
    if not y.any():
        raise card.refusal("has its three points on one line")
    axes = np.array([np.cross(y, z), y, z])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return origin + _cartesian(points, card.name) @ axes


def _cartesian(points: Array, kind: str) -> Array:
    """Convert from (r, θ, z) for a CORD2C, and from (r, θ, φ) for a CORD2S. Angles are in degrees."""
    if kind == "CORD2R":
        return points
    radius, azimuth, height = points.T
    if kind == "CORD2S":
        polar = np.radians(points[:, 1])
        azimuth = points[:, 2]
        height = radius * np.cos(polar)
        radius = radius * np.sin(polar)
    around = radius * np.exp(1j * np.radians(azimuth))
    return np.column_stack([around.real, around.imag, height])


def _element(card: Card, place: dict[int, int]) -> Element:
    """Read the card of an element."""
    shape, order = ELEMENTS[card.name]
    numbers = [card.integer(2 + field) for field in order]
    while len(numbers) > CORNERS[shape] and numbers[-1] == 0:
        numbers.pop()
    if 0 in numbers or len(numbers) not in node_counts(shape):
        raise card.refusal(f"{card.integer(0)} lacks nodes; give it its corners, and all the middle nodes or none")
    if DIMENSIONS[shape] == 3 and any(card.fields[2 + len(order) :]):
        raise card.refusal(f"{card.integer(0)} has more than {len(order)} nodes; export it without the centres")
    for number in numbers:
        if number not in place:
            raise card.refusal(f"{card.integer(0)} uses the node {number}, which no GRID defines")
    nodes = [place[number] for number in numbers]
    return Element(shape, nodes, card.integer(1, default=NO_MARKER))
