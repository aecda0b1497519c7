"""What the tests of mesh files share."""

import firedrake as fd
import numpy as np
import pytest
from scipy.io import netcdf_file

import mlsc_firedrake as mlsc


def written(path, text):
    """Write a file, and read it as a mesh."""
    path.write_text(text)
    return mlsc.MeshFile(path)


def size(part, measure=fd.dx, group="everywhere", *, axis=None):
    """Measure a group, given by its name or its marker. With an axis, return its first moment."""
    mesh = part.mesh()
    weight = fd.Constant(1) if axis is None else fd.SpatialCoordinate(mesh)[axis]
    marker = part[group] if isinstance(group, str) and group != "everywhere" else group
    return fd.assemble(weight * measure(marker, domain=mesh, degree=4))


def rows(table, first=1, separator=", "):
    """Write numbered lines."""
    return "".join(separator.join(map(str, [n, *row])) + "\n" for n, row in enumerate(table, first))


def assert_refused(read, cause):
    """Check that the refusal names the cause, and does not call the file damaged."""
    with pytest.raises(mlsc.InputError, match=cause) as refusal:
        read()
    assert "or damaged" not in str(refusal.value)


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), **others):
    """Write a file. A block is (id, name, type, nodes), a side set (id, name, elements, sides)."""
    data = {"coord": np.array(points, dtype=float).T, **others}
    for kind, groups in (("eb", blocks), ("ss", side_sets), ("ns", node_sets)):
        if groups:
            data[f"{kind}_prop1"] = np.int32([group[0] for group in groups])
            data[f"{kind}_names"] = np.array([group[1] for group in groups], "S33").view("S1").reshape(-1, 33)
    for n, (_, _, elements, sides) in enumerate(side_sets, 1):
        data |= {f"elem_ss{n}": np.int32(elements), f"side_ss{n}": np.int32(sides)}
    data |= {f"node_ns{n}": np.int32(group[2]) for n, group in enumerate(node_sets, 1)}
    data |= {f"connect{n}": np.int32(block[3]) for n, block in enumerate(blocks, 1)}
    with netcdf_file(path, "w", version=2) as file:
        file.createDimension("num_nodes", len(points))
        file.createDimension("num_elem", sum(len(block[3]) for block in blocks))
        for length in {length for values in data.values() for length in values.shape}:
            file.createDimension(f"n{length}", length)
        for name, values in data.items():
            file.createVariable(name, values.dtype, [f"n{length}" for length in values.shape])[:] = values
        for n, block in enumerate(blocks, 1):
            file.variables[f"connect{n}"].elem_type = block[2]
    return mlsc.MeshFile(path)
