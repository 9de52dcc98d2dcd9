"""Draws the two rising bubbles beside the published curves.

Usage: python run/bubble_figure.py FOLDER, where FOLDER holds the runs rising_bubble and rising_bubble_light.
It writes FOLDER/rising_bubble.png.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from chcda import Results
from chcda.figures import style

END, WIDTH, HEIGHT = 3.0, 1.0, 2.0
# Group 3 of Hysing et al., doi:10.1002/fld.1934, at equal intervals up to the END.
PUBLISHED: dict[str, dict[str, tuple[float, ...]]] = {
    "rising_bubble": {
        "circularity": (1.0, 0.9994, 0.9922, 0.9702, 0.9406, 0.916, 0.9032, 0.902, 0.9079, 0.9151, 0.9197, 0.9207),
        "velocity_y": (0.1146, 0.1964, 0.2357, 0.2409, 0.2314, 0.2186, 0.2068, 0.1979, 0.1929, 0.1915, 0.1924, 0.1938),
        "centre_y": (0.515, 0.5546, 0.6096, 0.6696, 0.7288, 0.7851, 0.8382, 0.8887, 0.9375, 0.9855, 1.0335, 1.0818),
    },
    "rising_bubble_light": {
        "circularity": (0.9977, 0.9045, 0.7709, 0.6901, 0.5907, 0.5144),
        "velocity_y": (0.2275, 0.2382, 0.222, 0.2385, 0.2177, 0.2132),
        "centre_y": (0.5651, 0.6873, 0.8007, 0.9154, 1.0301, 1.1377),
    },
}
TITLES = {"circularity": "Circularity", "velocity_y": "Speed of rise", "centre_y": "Height"}
PIXELS = 600, 300


def draw_outline(axes: Axes, results: Results, colour: str) -> None:
    image = results.field().image(PIXELS)
    axes.contour(image, [0.0], colors=colour, extent=(0, WIDTH, 0, HEIGHT), origin="upper")
    axes.set(title=f"At t = {results.times[-1]:g}", xlabel="x", ylabel="y", aspect="equal", ylim=(0.2, 1.6))


def main(folder: Path) -> None:
    with style.figure(style.WIDTH, 3.4, folder / "rising_bubble.png") as figure:
        outlines, *panels = figure.subplots(1, 4, width_ratios=(0.7, 1, 1, 1))
        for case, ((name, published), colour) in enumerate(zip(PUBLISHED.items(), style.PALETTE), start=1):
            results = Results(folder / name)
            assert results.morphology is not None
            draw_outline(outlines, results, colour)
            for axes, (column, values) in zip(panels, published.items()):
                axes.plot(results.morphology["time"], results.morphology[column], color=colour, label=f"Case {case}")
                times = np.linspace(0, END, len(values) + 1)[1:]
                axes.plot(times, values, "o", color=colour, fillstyle="none", label="Hysing et al.")
                axes.set(title=TITLES[column], xlabel="t")
        panels[0].legend()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
