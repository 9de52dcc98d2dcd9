"""Dense problems of a few unknowns, which every rank solves for itself."""

import numpy as np

from chcda.arrays import Floats


def least_squares(gram: Floats, right: Floats, damping: float) -> Floats:
    """Solves normal equations. `damping`, relative to their diagonal, allows for columns that are nearly dependent."""
    scales = 1 / np.sqrt(gram.diagonal() + 1e-300)
    scaled = gram * scales * scales[:, None]
    scaled.flat[:: len(right) + 1] = 1 + damping
    return scales * np.linalg.solve(scaled, scales * right)
