"""Case 1 of Hysing et al.'s rising bubble: its data, its published figures, and how a peer's bubble is measured."""

import numpy as np

WIDTH, HEIGHT, RADIUS, CENTRE, END = 1.0, 2.0, 0.25, (0.5, 0.5), 3.0
DENSITIES, VISCOSITIES = (1000.0, 100.0), (10.0, 1.0)  # outside, and inside
GRAVITY, TENSION = 0.98, 24.5
# With the free energy λ ((φ² − 1)² / 4ε + ε |∇φ|² / 2), this λ gives that tension.
ENERGY_SCALE = 3 * TENSION / 8**0.5
PUBLISHED = {"Least circularity": 0.9013, "Top speed": 0.2417, "Final height": 1.0815}
TOLERANCE = 0.01
COLUMNS = "time", "circularity", "centre_y", "velocity_y"


def initial_phase(points: np.ndarray, epsilon: float) -> np.ndarray:
    distance = np.hypot(points[0] - CENTRE[0], points[1] - CENTRE[1])
    return np.asarray(np.tanh((RADIUS - distance) / (2**0.5 * epsilon)))


def figures(table: np.ndarray) -> np.ndarray:
    """Those of PUBLISHED, from a table with the COLUMNS."""
    return np.array([table["circularity"].min(), table["velocity_y"].max(), table["centre_y"][-1]])


def errors(table: np.ndarray) -> np.ndarray:
    return np.asarray(figures(table) / list(PUBLISHED.values()) - 1)


def is_accurate(table: np.ndarray) -> bool:
    return bool(np.isclose(table["time"][-1], END) and (abs(errors(table)) <= TOLERANCE).all())


def bubble_integrals(triangles: np.ndarray) -> np.ndarray:
    """The length of φ = 0, and the integrals of 1, y and v over φ > 0. Each triangle has three rows of x, y, v, φ."""
    inside = triangles[..., 3] > 0
    count = inside.sum(axis=1)
    is_cut = count % 3 > 0
    # In a cut triangle one corner is alone on its side. The tip there is added, or taken from the whole triangle.
    is_added = count[is_cut] == 1
    alone = (inside[is_cut] == is_added[:, None]).argmax(axis=1)
    tips = np.take_along_axis(triangles[is_cut], (alone[:, None, None] + np.arange(3)[:, None]) % 3, axis=1)
    corner, others = tips[:, :1], tips[:, 1:]
    tips[:, 1:] = corner + (others - corner) * corner[..., 3:] / (corner[..., 3:] - others[..., 3:])
    length = np.linalg.norm(tips[:, 1, :2] - tips[:, 2, :2], axis=1).sum()
    return np.array([length, *_moments(triangles[count > 1]) + _moments(tips[is_added]) - _moments(tips[~is_added])])


def _moments(triangles: np.ndarray) -> np.ndarray:
    areas = abs(np.linalg.det(triangles[:, 1:, :2] - triangles[:, :1, :2])) / 2
    return np.array([areas.sum(), *areas @ triangles[..., 1:3].mean(axis=1)])
