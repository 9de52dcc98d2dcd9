"""Unstructured meshes that are the same on every machine, which those of gmsh are not."""

import numpy as np


def write_irregular(path, shape):
    """As gmsh's format 2.2: the unit "square", or the "ring" between the radii 0.2 and 0.5, from a shaken lattice."""
    rows, columns = (11, 11) if shape == "square" else (5, 28)
    i, j = np.indices((rows, columns))
    inner = (i % (rows - 1) > 0) & ((j % (columns - 1) > 0) | (shape == "ring"))
    u, v = i + 0.2 * inner * np.sin(7 * i + 3 * j**2), j + 0.2 * inner * np.cos(5 * i**2 + 11 * j)
    radius, angle = 0.2 + 0.3 * u / (rows - 1), 2 * np.pi * v / columns
    x, y = (u / 10, v / 10) if shape == "square" else (radius * np.cos(angle), radius * np.sin(angle))
    cells = []
    for row, column in np.ndindex(rows - 1, columns - (shape == "square")):
        a, b, c, d = (1 + (row + p) * columns + (column + q) % columns for p, q in ((0, 0), (1, 0), (1, 1), (0, 1)))
        cells += [(a, b, c), (a, c, d)] if (row * row + 2 * column) % 3 else [(a, b, d), (b, c, d)]
    nodes = [f"{tag} {p:.12f} {q:.12f} 0" for tag, (p, q) in enumerate(zip(x.flat, y.flat), 1)]
    elements = [f"{tag} 2 2 1 1 {a} {b} {c}" for tag, (a, b, c) in enumerate(cells, 1)]
    sections = {"MeshFormat": ["2.2 0 8"], "Nodes": [len(nodes), *nodes], "Elements": [len(elements), *elements]}
    path.write_text(
        "".join(f"{line}\n" for name, rows in sections.items() for line in (f"${name}", *rows, f"$End{name}"))
    )
