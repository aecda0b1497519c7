"""Prepares a STEP or IGES file for Netgen, which passes over entities that it does not know, and turns to millimetres.

So the entities are checked here, and a copy of the file declares its lengths to be millimetres already.
"""

from __future__ import annotations

import re

from mlsc_firedrake.errors import InputError

STEP_ENTITIES = {  # of which a shape may be made
    "bodies": """
        MANIFOLD_SOLID_BREP BREP_WITH_VOIDS FACETED_BREP SHELL_BASED_SURFACE_MODEL CLOSED_SHELL OPEN_SHELL
        ORIENTED_CLOSED_SHELL SOLID_MODEL
    """,
    "their parts": """
        ADVANCED_FACE FACE_SURFACE FACE FACE_BOUND FACE_OUTER_BOUND EDGE_LOOP VERTEX_LOOP POLY_LOOP ORIENTED_EDGE
        EDGE_CURVE VERTEX_POINT
    """,
    "surfaces": """
        SURFACE PLANE CYLINDRICAL_SURFACE CONICAL_SURFACE SPHERICAL_SURFACE TOROIDAL_SURFACE DEGENERATE_TOROIDAL_SURFACE
        SURFACE_OF_REVOLUTION SURFACE_OF_LINEAR_EXTRUSION OFFSET_SURFACE RECTANGULAR_TRIMMED_SURFACE BOUNDED_SURFACE
        B_SPLINE_SURFACE B_SPLINE_SURFACE_WITH_KNOTS RATIONAL_B_SPLINE_SURFACE BEZIER_SURFACE UNIFORM_SURFACE
        QUASI_UNIFORM_SURFACE
    """,
    "curves": """
        CURVE LINE CIRCLE ELLIPSE PARABOLA HYPERBOLA POLYLINE TRIMMED_CURVE COMPOSITE_CURVE COMPOSITE_CURVE_SEGMENT
        OFFSET_CURVE_3D SURFACE_CURVE SEAM_CURVE INTERSECTION_CURVE PCURVE BOUNDED_CURVE B_SPLINE_CURVE
        B_SPLINE_CURVE_WITH_KNOTS RATIONAL_B_SPLINE_CURVE BEZIER_CURVE UNIFORM_CURVE QUASI_UNIFORM_CURVE
    """,
    "places": "CARTESIAN_POINT DIRECTION VECTOR AXIS1_PLACEMENT AXIS2_PLACEMENT_2D AXIS2_PLACEMENT_3D",
    "any of these": "REPRESENTATION_ITEM GEOMETRIC_REPRESENTATION_ITEM",
    "notes": "DESCRIPTIVE_REPRESENTATION_ITEM",
}
# What these refer to is a shape in its own right, a curve's second description, or a sketch.
STEP_LEAVES = {"MAPPED_ITEM", "DEFINITIONAL_REPRESENTATION", "GEOMETRIC_CURVE_SET", "GEOMETRIC_SET"}
STEP_BODIES = re.compile(r"(?:ADVANCED_BREP_|FACETED_BREP_|MANIFOLD_SURFACE_|CSG_)?SHAPE_REPRESENTATION\((.*)\)")
STEP_STRING_OR_COMMENT = re.compile(r"'[^']*'|/\*.*?\*/", re.DOTALL)
STEP_RECORD = re.compile(r"#(\d+)\s*=([^;]*);")
MILLIMETRE = "(LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.))"

IGES_ENTITIES = {
    "curves and places": "100 102 104 106 110 112 116 123 124 126 130",
    "surfaces": "108 114 118 120 122 128 140 141 142 143 144 190 192 194 196 198",
    "solids": "186 502 504 508 510 514",
    "groups and copies": "308 402 408",
    "notes, colours and views": "0 202 206 208 210 212 214 216 218 220 222 228 230 304 310 312 314 404 406 410",
}
IGES_WIDTH = 72  # of the data in a line; the section's letter follows
IGES_UNIT_FIELD = 13  # of the global section; the unit's name follows it
IGES_MILLIMETRE = ["2", "2HMM"]


def step_in_millimetres(text: str) -> str:
    """Check a STEP file, and return it with its unit of length called a millimetre."""
    if "ISO-10303-21" not in text:
        raise InputError("it does not begin with ISO-10303-21, as a STEP file does; export it again")
    if "END-ISO-10303-21" not in text:
        raise ValueError("it ends before END-ISO-10303-21")
    bare = STEP_STRING_OR_COMMENT.sub(lambda string: " " * len(string[0]), text)
    records = {int(record[1]): record for record in STEP_RECORD.finditer(bare)}
    bodies = {number: "".join(record[2].split()) for number, record in records.items()}
    _check_step_shapes(bodies)
    units = _step_length_units(bodies)
    for number in sorted(units, key=lambda number: -records[number].start()):
        start, end = records[number].span(2)
        text = text[:start] + MILLIMETRE + text[end:]
    return text


def _references(body: str) -> list[int]:
    """List the entities that a record refers to."""
    return [int(number) for number in re.findall(r"#(\d+)", body)]


def _check_step_shapes(bodies: dict[int, str]) -> None:
    """Follow each shape to everything that it is made of."""
    known = STEP_LEAVES.union(" ".join(STEP_ENTITIES.values()).split())
    pending = []
    for body in bodies.values():
        if STEP_BODIES.fullmatch(body):
            pending += _references(body)[:-1]  # the last is its context
    seen = set(pending)
    while pending:
        number = pending.pop()
        if number not in bodies:
            raise ValueError(f"it lacks its entity #{number}")
        kinds = set(re.findall(r"(\w+)\(", bodies[number])) - {"PARAMETER_VALUE"}
        if kinds & STEP_LEAVES:
            continue
        if kinds - known:
            raise InputError(f"its entity {min(kinds - known)} is not read; export solids with exact faces (B-rep)")
        new = set(_references(bodies[number])) - seen
        seen |= new
        pending += new


def _step_length_units(bodies: dict[int, str]) -> set[int]:
    """Return the records of the unit in which lengths are given."""
    units = set()
    for body in bodies.values():
        for assigned in re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\(([^)]*)", body):
            units |= {number for number in _references(assigned) if "LENGTH_UNIT(" in bodies[number]}
    sizes = {_step_unit_size(bodies, number) for number in units}
    if len(sizes) > 1:
        raise InputError(f"its parts have different units of length ({', '.join(sorted(sizes))}); export it in one")
    return units


def _step_unit_size(bodies: dict[int, str], number: int) -> str:
    """Spell out a unit, as in "25.4 MILLIMETRE"."""
    body = bodies[number]
    metric = re.search(r"SI_UNIT\(([^)]*)", body)
    if metric:
        return re.sub(r"\W", "", metric[1])
    (measure,) = re.findall(r"CONVERSION_BASED_UNIT\(,#(\d+)", body)
    ((factor, base),) = re.findall(r"LENGTH_MEASURE\(([^)]*)\),#(\d+)", bodies[int(measure)])
    size = _step_unit_size(bodies, int(base))
    return size if float(factor) == 1 else f"{float(factor):g} {size}"


def iges_in_millimetres(text: str) -> str:
    """Check an IGES file, and return it with its unit of length called a millimetre."""
    sections: dict[str, list[str]] = {letter: [] for letter in "SGDPT"}
    for line in filter(str.strip, text.split("\n")):
        letter = line[IGES_WIDTH : IGES_WIDTH + 1]
        if letter not in sections:
            raise InputError(f"its line {line!r} has no section's letter in column 73; export it as plain IGES text")
        sections[letter].append(line)
    if not sections["T"]:
        raise ValueError("it ends before its terminate section")
    known = " ".join(IGES_ENTITIES.values()).split()
    for line in sections["D"][::2]:
        kind = line[:8].strip()
        if kind not in known:
            raise InputError(f"its entities of type {kind} are not read; export solids or trimmed surfaces, or STEP")
    header = _iges_header("".join(line[:IGES_WIDTH] for line in sections["G"]))
    starts = range(0, len(header), IGES_WIDTH)
    pieces = [header[start : start + IGES_WIDTH] for start in starts]
    sections["G"] = [f"{piece:{IGES_WIDTH}}G{n:7}" for n, piece in enumerate(pieces, 1)]
    return "".join(f"{line}\n" for lines in sections.values() for line in lines)


def _iges_header(header: str) -> str:
    """Replace the unit in the global section. A string there is its length, an H, and so many characters."""
    separator = header[2] if header.startswith("1H") else ","
    fields = []
    place = 0
    for _ in range(IGES_UNIT_FIELD + len(IGES_MILLIMETRE)):
        string = re.match(r"\s*(\d+)H", header[place:])
        length = string.end() + int(string[1]) if string else 0
        end = header.index(separator, place + length)
        fields.append(header[place:end])
        place = end + 1
    return separator.join([*fields[:IGES_UNIT_FIELD], *IGES_MILLIMETRE, header[place:].rstrip()])
