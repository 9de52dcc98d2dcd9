"""Writes frames of numbers, one at a time, as a NumPy array or as an ImageJ hyperstack.

ImageJ's metadata hold one interval, and the pixel size as a ratio of 32-bit integers. Where that cannot say the truth,
the TIFF also has OME-XML (schema 2016-06) with the time of each plane.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from chcda import __version__
from chcda.results.field_names import Quantity
from chcda.support.arrays import Floats
from chcda.support.units import Units, with_unit

# The 32-bit offsets of a classic TIFF must also reach the tags, of about this many bytes a page.
CLASSIC_TIFF_BYTES, BYTES_A_PAGE = 2**32 - 2**24, 1000
IMAGE_DESCRIPTION = 270
# OME's schema takes units only from its own lists.
OME_LENGTHS = ("km", "m", "dm", "cm", "mm", "µm", "nm", "pm", "fm", "Å")
OME_TIMES = ("d", "h", "min", "ks", "s", "ds", "cs", "ms", "µs", "ns", "ps", "fs")


@dataclass(frozen=True)
class FrameStream:
    """Frames that are made as they are written. `frames` gives an array of `shape` for each of `times`, once.

    A frame of a velocity has a further last axis, of its `components`.
    """

    frames: Iterable[Floats]
    shape: tuple[int, ...]  # (rows, columns), or (layers, rows, columns)
    times: Floats
    pixel: float
    wells: tuple[float, float]  # or, of a field that is no concentration, the range of its colours
    first_forecast: float = math.inf  # in a movie that goes on as its forecast
    units: Units = Units()  # noqa: RUF009 (a tuple)
    quantity: Quantity = Quantity.CONCENTRATION
    components: int = 1
    arrows: Floats | None = None  # for a movie: the velocity on a lattice, as (frames, rows, columns, 2)

    def marked(self, frame: int, label: str) -> str:
        return f"{label}, forecast" if frame >= self.first_forecast else label

    @property
    def interval(self) -> float | None:
        """The time between frames, if it is the same throughout."""
        if len(self.times) < 2:
            return None
        interval = float(self.times[-1] - self.times[0]) / (len(self.times) - 1)
        noise = 1e-9 * interval + 4 * np.spacing(abs(self.times).max())
        return float(f"{interval:.14g}") if abs(np.diff(self.times) - interval).max() <= noise else None


def write_npy(path: Path, stack: FrameStream) -> None:
    components = (stack.components,) if stack.quantity is Quantity.VELOCITY else ()
    header = {"descr": "<f8", "fortran_order": False, "shape": (len(stack.times), *stack.shape, *components)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for frame in stack.frames:
            file.write(np.ascontiguousarray(frame, "<f8").data)


def write_tiff(path: Path, stack: FrameStream) -> None:
    """The components of a velocity are its channels."""
    import tifffile

    *_, rows, columns = stack.shape
    layers = math.prod(stack.shape[:-2])
    pages = len(stack.times) * layers * stack.components
    is_big = pages * (4 * rows * columns + BYTES_A_PAGE) > CLASSIC_TIFF_BYTES
    # A pixel of 1e-10, as SI values give, is beyond the ratio. ImageJ is then told of a smaller unit.
    unit = 1.0 if 1e-6 < stack.pixel < 1e6 else 10.0 ** (3 * math.floor(math.log10(stack.pixel) / 3))
    density = Fraction(unit / stack.pixel).limit_denominator(int(2**31 * min(1.0, stack.pixel / unit)))
    needs_ome = is_big or unit != 1 or (stack.interval is None and len(stack.times) > 1)
    stamps = (with_unit(f"t = {time:.15g}", stack.units.time) for time in stack.times)
    labels = [
        stack.marked(index, stamp) for index, stamp in enumerate(stamps) for _ in range(layers * stack.components)
    ]
    tags: dict[str, Any] = {
        "photometric": "minisblack",
        "resolution": (density.as_integer_ratio(),) * 2,
        "resolutionunit": "none",
        "description": _ome(stack, layers) if needs_ome else _imagej(stack, layers, unit),
        "metadata": {} if needs_ome else None,
        "software": f"chcda {__version__}",
        "extratags": tifffile.imagej_metadata_tag({"Labels": labels}, "<"),
    }
    with tifffile.TiffWriter(path, bigtiff=is_big, byteorder="<", ome=False) as file:
        for frame in stack.frames:
            channels = np.moveaxis(frame.astype("<f4").reshape(layers, rows, columns, stack.components), 3, 1)
            for page in channels.reshape(-1, rows, columns):
                file.write(page, contiguous=True, **tags)
    if needs_ome:
        # OME's readers take the first description, and ImageJ the last. tifffile writes a second only for its own
        # metadata, so ImageJ's take the place of those.
        with tifffile.TiffFile(path, mode="r+") as written:
            _, second = (tag for tag in written.pages.first.tags if tag.code == IMAGE_DESCRIPTION)
            second.overwrite(_imagej(stack, layers, unit))


def _imagej(stack: FrameStream, layers: int, unit: float) -> str:
    length, time = (_escaped(name) for name in stack.units)
    keys = {
        "ImageJ": "1.11a",
        "images": len(stack.times) * layers * stack.components,
        "channels": stack.components if stack.components > 1 else None,
        "slices": layers if layers > 1 else None,
        "frames": len(stack.times),
        "hyperstack": "true",
        "mode": "grayscale" if stack.components > 1 else None,
        "unit": ("" if unit == 1 else f"{unit:g} ") + (length or "unit"),
        "tunit": time or None,
        "spacing": stack.pixel / unit if layers > 1 else None,
        "finterval": stack.interval,
        "loop": "false",
        "min": float(stack.wells[0]),
        "max": float(stack.wells[1]),
    }
    return "".join(f"{key}={value}\n" for key, value in keys.items() if value is not None)


def _escaped(name: str) -> str:
    """A name in ASCII, as a TIFF's description must be. ImageJ escapes µ as Java does."""
    return "".join(letter if letter.isascii() else f"\\u{min(ord(letter), 0xFFFD):04X}" for letter in name)


def _ome(stack: FrameStream, layers: int) -> str:
    add, (*_, rows, columns) = ElementTree.SubElement, stack.shape
    root = ElementTree.Element("OME", xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06")
    keys = {"ID": "Pixels:0", "DimensionOrder": "XYZTC" if stack.components == 1 else "XYCZT", "Type": "float"}
    sizes = columns, rows, layers, len(stack.times), stack.components
    keys |= {f"Size{axis}": str(size) for axis, size in zip("XYZTC", sizes)}
    length = stack.units.length if stack.units.length in OME_LENGTHS else "reference frame"
    clock = {"DeltaTUnit": stack.units.time} if stack.units.time in OME_TIMES else {}
    for axis in "XYZ"[: len(stack.shape)]:
        keys |= {f"PhysicalSize{axis}": repr(stack.pixel), f"PhysicalSize{axis}Unit": length}
    pixels = add(add(root, "Image", ID="Image:0"), "Pixels", keys)
    for channel in range(stack.components):
        add(pixels, "Channel", ID=f"Channel:0:{channel}", SamplesPerPixel="1")
    add(pixels, "TiffData", IFD="0", PlaneCount=str(math.prod(sizes[2:])))
    for frame, time in enumerate(stack.times.tolist()):
        for layer, channel in np.ndindex(layers, stack.components):
            add(pixels, "Plane", clock, TheZ=str(layer), TheT=str(frame), TheC=str(channel), DeltaT=repr(time))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root).decode()
