"""Films a simulated polymer blend with a poor camera: python run/demo_movie.py FILE.tif [--unsteady] [--liquid]

f = c ln c + (1 − c) ln(1 − c) + 2.9 c (1 − c), κ = 0.12 µm² and M = 0.02 c (1 − c) (0.5 + c) µm²/s. The movie comes
from cosine modes, not from chcda's finite elements. It is a window on a larger sample, in 12-bit grey levels.
A liquid blend fills a cell that the image shows whole, and slips along its walls.
"""

import argparse
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from chcda.verification.synthetic import Specimen, film, simulate

PIXEL, INTERVAL, FRAMES, NOISE = 0.2, 60.0, 20, 0.04
# The grey levels of c = 0 and c = 1.
DARK, BRIGHT = 500, 3500
UNSTEADY: dict[str, Any] = {"drift": (0.15, -0.4), "bleaching": 0.25}
VISCOSITY, LIQUID_FRAMES, CELL, LIQUID_NOISE = 15.0, 8, (48, 60), 0.02


def main(path: Path, unsteady: bool, liquid: bool) -> None:
    blend = Specimen.regular_solution(2.9, 0.12, lambda c: 0.02 * np.clip(c * (1 - c), 1e-4, None) * (0.5 + c))
    quench = functools.partial(simulate, pixel=PIXEL, mean=0.46, cells_a_pixel=1, seed=1)
    times = [INTERVAL * (3 + n) for n in range(FRAMES)]
    if liquid:
        sample = quench(dataclasses.replace(blend, viscosity=VISCOSITY), CELL, times[:LIQUID_FRAMES])
    else:
        sample = quench(blend, (80, 108), times)[:, 8:-8, 8:-8]
    grey = DARK + (BRIGHT - DARK) * film(sample, LIQUID_NOISE if liquid else NOISE, **(UNSTEADY if unsteady else {}))
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(
        path,
        grey.round().clip(0, 4095).astype(np.uint16),
        imagej=True,
        resolution=(1 / PIXEL, 1 / PIXEL),
        metadata={"axes": "TYX", "unit": "um", "finterval": INTERVAL},
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--unsteady", action="store_true", help="the stage drifts, and the dye bleaches")
    parser.add_argument("--liquid", action="store_true", help=f"the blend flows, with a viscosity of {VISCOSITY:g}")
    main(**vars(parser.parse_args()))
