"""A movie, and files that hold it as the programs of microscopes write them."""

import json
import struct

import numpy as np
import tifffile

GREY = {"photometric": "minisblack"}


def drop(frames=6, shape=(20, 24), depth=0):
    """A bright drop that grows, with noise. It is smaller at a greater depth."""
    y, x = np.indices(shape)
    radii = np.linspace(3, 9, frames)[:, None, None] - depth
    noise = np.random.default_rng(depth).normal(0, 10, (frames, *shape))
    return np.rint(1600 + 1400 * np.tanh(radii - np.hypot(x - 8, y - 7)) + noise).astype("u2")


MOVIE = drop()
# (time, channel or depth, rows, columns)
CHANNELS, SLICES = np.stack([3200 - MOVIE, MOVIE], 1), np.stack([drop(depth=2), MOVIE, drop(depth=1)], 1)


def ome(sizes, inside="<TiffData/>", image="", root="", **more):
    pixels = {"SizeX": 24, "SizeY": 20, "SizeZ": 1, "SizeC": 1, "SizeT": 1, "DimensionOrder": "XYCZT"} | sizes | more
    attributes = " ".join(f'{name}="{value}"' for name, value in pixels.items())
    return (
        f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {root}><Image ID="I:0">'
        f'{image}<Pixels ID="P:0" Type="uint16" {attributes}>{inside}</Pixels></Image></OME>'
    )


def pages(path, images, description=None, tags=lambda number: (), **how):
    """Each after its own tags, as a camera writes them, and with no metadata of tifffile's."""
    with tifffile.TiffWriter(path, ome=False) as file:
        for number, image in enumerate(images):
            text = None if number else description
            file.write(image, description=text, metadata=None, extratags=tags(number), **GREY | how)
    return path


def micromanager_stack(path, planes, summary):
    """Its multipage format, with an index map. `planes` has the channel, slice, frame and position of each image."""
    head = json.dumps({"MicroManagerVersion": "2.0.1", "Prefix": path.name.split("_MMStack")[0]} | summary).encode()
    head += b" " * (len(head) % 2)
    body, index = b"", []
    for number, (place, image) in enumerate(planes.items()):
        at = 40 + len(head) + len(body)
        text = json.dumps({"PixelSizeUm": 0.25, "ElapsedTime-ms": 500 * place[2] ** 2 + place[0]}).encode().ljust(64)
        tags = {254: 0, 256: 24, 257: 20, 258: 16, 259: 1, 262: 1, 273: at + 162, 274: 1, 277: 1, 278: 20, 279: 960}
        entries = [struct.pack("<HHII", code, 4, 1, value) for code, value in (tags | {296: 1}).items()]
        entries.append(struct.pack("<HHII", 51123, 2, 64, at + 162 + 960))
        after = at + 162 + 960 + 64 if number < len(planes) - 1 else 0
        body += struct.pack("<H", 13) + b"".join(entries) + struct.pack("<I", after) + image.tobytes() + text
        index += [*place, at]
    start = 40 + len(head)
    header = struct.pack("<9I", start, 54773648, start + len(body), 483765892, 0, 99384722, 0, 2355492, len(head))
    path.write_bytes(b"II*\0" + header + head + body + struct.pack(f"<{2 + len(index)}I", 3453623, len(planes), *index))
    return path


def metamorph_stack(path, seconds, depth=0):
    """One page, and the other planes' pixels after its own."""
    count = len(seconds)
    planes = [number for time in seconds for number in (depth, 1, 2461000, 1000 * time, 2461000, 1000 * time)]
    start = 8 + MOVIE[:count].nbytes
    more = struct.pack(f"<{6 * count}I", *planes) + struct.pack("<2I", 1, 4) + struct.pack("<I", 4) + b"um\0\0"
    scale = start + 24 * count
    settings = struct.pack("<8I", 3, 1, 4, scale, 5, scale, 6, scale + 8)
    tags = {256: 24, 257: 20, 258: 16, 259: 1, 262: 1, 273: 8, 277: 1, 278: 20, 279: 960}
    entries = [struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items()]
    entries += [struct.pack("<HHII", 33628, 4, 4, start + len(more)), struct.pack("<HHII", 33629, 5, count, start)]
    data = MOVIE[:count].tobytes() + more + settings
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(data)) + data + b"\x0b\0" + b"".join(entries) + bytes(4))
    return path


def zeiss_lsm(path):
    """A thumbnail follows each page, whose samples are the channels."""
    record = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    fields = {"MagicNumber": 67127628, "StructureSize": record.nbytes, "ScanType": 3, "TimeIntervall": 2.5}
    fields |= dict(zip(("DimensionX", "DimensionY", "DimensionZ", "DimensionChannels"), (24, 20, 1, 2)))
    for name, value in (fields | {"DimensionTime": 6, "VoxelSizeX": 2e-7, "VoxelSizeY": 2e-7}).items():
        record[name] = value
    with tifffile.TiffWriter(path) as file:
        for number, images in enumerate(CHANNELS):
            tags = [] if number else [(34412, "B", record.nbytes, record.tobytes())]
            file.write(images, planarconfig="separate", metadata=None, extratags=tags, **GREY)
            file.write(np.zeros((3, 8, 8), "u1"), photometric="rgb", planarconfig=2, subfiletype=1, metadata=None)
    # Its two bit depths are kept apart from their tag, though they would fit in it.
    data, tag = path.read_bytes(), struct.pack("<HHI", 258, 3, 2)
    path.write_bytes(data.replace(tag + b"\x10\0\x10\0", tag + struct.pack("<I", len(data))) + b"\x10\0\x10\0")
    return path
