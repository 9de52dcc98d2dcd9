"""The look of every figure, and how one is saved."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from chcda.results.atomic import replacing_output
from chcda.results.field_names import Quantity
from chcda.support.errors import InputError

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
INK, GREY, SHADE = "#222222", "#777777", "#EFEFEF"
DASHES = ("-", "--", ":", "-.", (0, (7, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
MARKERS = "osD^vP"
FIELD_COLOURS, DIFFERENCE_COLOURS = "RdBu_r", "PuOr_r"
COLOURS = {Quantity.CONCENTRATION: FIELD_COLOURS, Quantity.SIGNED: DIFFERENCE_COLOURS, Quantity.VELOCITY: "viridis"}
# Shows where the domain is not, since the middle of both colour scales is white.
BACKGROUND = "#D9D9D9"
WIDTH = 12.0  # inches
NOTEBOOK_DPI = 90
# In a PDF or an SVG, a map or a crowd of more shapes than this is an image, of the resolution that journals ask for.
MOST_SHAPES, PRINT_DPI = 2000, 300
LONGEST_LABEL = 70

_SETTINGS = {
    "font.size": 10,
    "text.color": INK,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "grid.color": "#E4E4E4",
    "axes.axisbelow": True,
    "lines.linewidth": 1.7,
    "lines.markersize": 5,
    "legend.fontsize": 9,
    "legend.edgecolor": "none",
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.08,
    "agg.path.chunksize": 20_000,
    "savefig.dpi": 125,
    # Journals refuse matplotlib's default, Type 3 fonts.
    "pdf.fonttype": 42,
}


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class StyledFigure(Figure):
    """A figure that needs no display and no pyplot, shows itself in a notebook, and ignores any matplotlibrc."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        for collection in self.findobj(Collection):
            if (
                not collection.get_rasterized()
                and len(collection.get_offsets()) + len(collection.get_paths()) > MOST_SHAPES
            ):
                collection.set_rasterized(True)
        with _styled():
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=NOTEBOOK_DPI)
        return buffer.getvalue()


@contextmanager
def figure(width: float, height: float, file: Path | None = None) -> Iterator[Figure]:
    """A figure to draw on, of a size in inches. It replaces `file` once it is whole."""
    with _styled():
        drawing = StyledFigure((width, height), layout="constrained")
        yield drawing
    saved(drawing, file)


def saved(drawing: Figure, file: str | os.PathLike[str] | None) -> Figure:
    """Writes the figure, if there is a file, in the format that its suffix names."""
    if file is not None:
        path, formats = Path(os.path.expanduser(file)), ("png", "pdf", "svg", "jpg", "jpeg", "eps")
        if (kind := path.suffix[1:].lower()) not in formats:
            raise InputError(f"{path} is not a kind of picture. End its name in one of: .{', .'.join(formats)}.")
        with replacing_output(path) as temporary:
            drawing.savefig(temporary, format=kind, **({"dpi": PRINT_DPI} if kind in ("pdf", "svg") else {}))
    return drawing


def literal(text: str, longest: int = LONGEST_LABEL) -> str:
    """A user's text, short enough for a label, in which matplotlib finds no formula."""
    text = text if len(text) <= longest else "…" + text[1 - longest :]
    return "".join(letter if letter.isprintable() else "?" for letter in text).replace("$", r"\$")


def colours(count: int) -> list:
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count)))


def short(number: float, digits: int = 6) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{number:.{digits}g}").replace("-", "−")
