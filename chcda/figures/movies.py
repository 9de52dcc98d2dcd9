"""Writes frames, one at a time, as an animated GIF or an H.264 movie, in the colours of the summary's maps."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.colors import to_rgb
from PIL import GifImagePlugin, Image, ImageDraw, ImageFont

from chcda.figures import curves, style
from chcda.figures.arrow_lattice import full_speed
from chcda.figures.stacks import FrameStream
from chcda.inputs.images.video import find_ffmpeg
from chcda.results.field_names import Quantity
from chcda.support.arrays import Floats
from chcda.support.units import bar_length, with_unit

# The palette has this many colours between the wells, and then three more.
SHADES = 253
OUTSIDE, INK, PAPER = range(SHADES, 256)
# Frames a second, which GIF's hundredths of a second can give exactly: the slowest that keeps a movie this short.
RATES, SECONDS = (5, 10, 20, 25), 10
# The outline of an arrow, in parts of its length along it and across it.
ARROW = np.array([-0.5 + 0.07j, 0.15 + 0.07j, 0.1 + 0.2j, 0.5, 0.1 - 0.2j, 0.15 - 0.07j, -0.5 - 0.07j])
# In pixels. A shorter arrow would be a blot, or all rim.
SHORTEST_ARROW, SHORTEST_WITH_RIM = 2, 14


def _rate(stack: FrameStream) -> int:
    return next((rate for rate in RATES if len(stack.times) <= SECONDS * rate), RATES[-1])


def _pictures(stack: FrameStream) -> Iterator[Image.Image]:
    """The frames as images, each with its time and a scale bar, unless those would hide much of it."""
    shades = matplotlib.colormaps[style.COLOURS[stack.quantity]](np.linspace(0, 1, SHADES))[:, :3]
    others = [to_rgb(colour) for colour in (style.BACKGROUND, style.INK, "white")]
    palette = np.rint(255 * np.vstack([shades, others])).astype(np.uint8).tobytes()
    size, (low, high) = max(11, max(stack.shape) // 36), stack.wells
    font = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", size)
    times = (with_unit(curves.at_time({"time": stack.times}, time), stack.units.time) for time in stack.times)
    stamps = [stack.marked(number, time) for number, time in enumerate(times)]
    width, height = max(map(font.getlength, stamps)) + size, 1.6 * size
    speed = 0.0 if stack.arrows is None else max(map(full_speed, stack.arrows))
    for number, (frame, stamp) in enumerate(zip(stack.frames, stamps)):
        values = np.linalg.norm(frame, axis=-1) if stack.quantity is Quantity.VELOCITY else frame
        shade = np.rint((SHADES - 1) * np.clip((values - low) / (high - low), 0, 1))
        picture = Image.fromarray(np.nan_to_num(shade, nan=OUTSIDE).astype(np.uint8))
        picture.putpalette(palette)
        pen, has_room = ImageDraw.Draw(picture), width < picture.width / 2 and height < picture.height / 4
        if stack.arrows is not None:
            _draw_flow(pen, font if has_room else None, stack.shape, stack.arrows[number], speed)
        if has_room:
            pen.rectangle((0, 0, width, height), PAPER)
            pen.text((size / 2, height / 2), stamp, INK, font, "lm")
            if stack.units.length:
                _draw_scale_bar(pen, font, stack)
        yield picture


def _draw_flow(
    pen: ImageDraw.ImageDraw, font: ImageFont.FreeTypeFont | None, shape: tuple[int, ...], vectors: Floats, speed: float
) -> None:
    """Draws a lattice of arrows, and with a `font` their key in the lower right corner. A place is x + iy, y down."""
    (bottom, right), (rows, columns) = shape, vectors.shape[:2]
    length = right / columns / speed

    def draw(place: complex, vector: complex, has_rim: bool = False) -> None:
        if (pixels := abs(vector) * length) > SHORTEST_ARROW:  # Outside the domain it is NaN.
            outline = [(point.real, point.imag) for point in place + length * vector * ARROW]
            pen.polygon(outline, PAPER, INK if pixels > SHORTEST_WITH_RIM or has_rim else PAPER)

    for row, column in np.ndindex(rows, columns):
        place = complex((column + 0.5) * right / columns, (row + 0.5) * bottom / rows)
        draw(place, complex(*vectors[row, column]).conjugate())
    if font is not None:
        label, arrow, size = f"speed {style.short(speed)}", length * speed, font.size
        pen.rectangle((right - arrow - font.getlength(label) - 1.5 * size, bottom - 1.6 * size, right, bottom), PAPER)
        pen.text((right - arrow - size, bottom - 0.8 * size), label, INK, font, "rm")
        draw(complex(right - (arrow + size) / 2, bottom - 0.8 * size), speed, has_rim=True)


def _draw_scale_bar(pen: ImageDraw.ImageDraw, font: ImageFont.FreeTypeFont, stack: FrameStream) -> None:
    """Draws a scale bar in the lower left corner."""
    (bottom, columns), size = stack.shape, font.size
    length = bar_length(columns * stack.pixel)
    label, bar = with_unit(style.short(length), stack.units.length), round(length / stack.pixel)
    left = round(size / 2)
    pen.rectangle((0, bottom - 2.2 * size, max(bar, font.getlength(label)) + size, bottom), PAPER)
    pen.text((left, bottom - 1.4 * size), label, INK, font, "lm")
    pen.rectangle((left, bottom - 0.6 * size, left + bar - 1, bottom - 0.35 * size), INK)


def write_gif(path: Path, stack: FrameStream) -> None:
    """Writes a GIF frame by frame. Pillow's `save` would hold every frame in memory, and merge equal ones."""
    with path.open("wb") as file:
        for index, picture in enumerate(_pictures(stack)):
            if index == 0:
                file.writelines(GifImagePlugin.getheader(picture, info={"loop": 0, "optimize": False})[0])
            blocks = GifImagePlugin.getdata(picture, duration=1000 // _rate(stack))
            file.writelines(blocks)
            blocks.clear()  # They belong to a class, which only the garbage collector frees.
        file.write(b";")


def write_mp4(path: Path, stack: FrameStream) -> None:
    """Writes an H.264 movie. Players want 4:2:0 colour, which needs even sides, so an odd side gains a pixel."""
    rows, columns = stack.shape
    source = f"-f rawvideo -pixel_format rgb24 -video_size {columns}x{rows} -framerate {_rate(stack)} -i pipe:0"
    even = f"pad=ceil(iw/2)*2:ceil(ih/2)*2:color={style.BACKGROUND}"
    target = f"-vf {even} -c:v libx264 -crf 16 -pix_fmt yuv420p -colorspace smpte170m -movflags +faststart -f mp4"
    program = find_ffmpeg("an .mp4 needs ffmpeg", "write a .gif")
    command = [program, *f"-y -v error {source} {target}".split(), f"file:{path}"]
    with tempfile.TemporaryFile() as log:
        with (
            suppress(BrokenPipeError),
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log) as encoder,
        ):
            assert encoder.stdin is not None
            for picture in _pictures(stack):
                encoder.stdin.write(picture.convert("RGB").tobytes())
        if encoder.wait():
            log.seek(0)
            cause = log.readline().decode(errors="replace").strip() or f"status {encoder.returncode}"
            raise OSError(f"ffmpeg failed ({cause})")
