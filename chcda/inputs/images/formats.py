"""Which format a file has: one that is read, or one of which a TIFF must be made first."""

import os
import re
from pathlib import Path

from chcda.support.errors import InputError

_READ = {
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff",
    "gif": rb"GIF8[79]a",
    "npy": rb"\x93NUMPY",
    # MP4 and QuickTime, AVI, Matroska and WebM, MPEG, Windows Media, Ogg
    "video": rb"\0...(ftyp(?!hei|avif|mif)|moov|mdat|wide)|RIFF....AVI |\x1aE\xdf\xa3|\0\0\x01[\xba\xb3]|0&\xb2u|OggS",
}
_BY_FIJI = "Open it in Fiji (File > Import > Bio-Formats) and save it as a TIFF, or run: bfconvert {name} movie.ome.tif"
_BY_PYTHON = "Load its array in Python ({}), and save that with tifffile.imwrite, with metadata={{{{'axes': 'TYX'}}}}"
# Name, endings, first bytes, and the way to a TIFF. Some are TIFF, HDF5 or OLE outside, and known only by their ending.
_FOREIGN = [
    ("Nikon ND2", ".nd2", rb"\xda\xce\xbe\n", _BY_FIJI),
    ("Zeiss CZI", ".czi", rb"ZISRAWFILE", _BY_FIJI),
    ("Zeiss ZVI", ".zvi", None, _BY_FIJI),
    ("Leica LIF", ".lif .lof .xlef .lei", rb"p\0\0\0....\*", _BY_FIJI),
    ("Olympus", ".oib .oif .oir .vsi .ets", rb"OLYMPUSRAWFORMAT", _BY_FIJI),
    ("MRC", ".mrc .mrcs .dv", rb".{208}MAP[ \0].[\x11AD]\0\0", _BY_FIJI),
    ("Gatan DigitalMicrograph (DM3 or DM4)", ".dm3 .dm4", rb"\0\0\0(\x03....|\x04.{8})\0\0\0[\0\x01]", _BY_FIJI),
    ("Imaris", ".ims", None, _BY_FIJI),
    ("MetaMorph ND", ".nd", rb'"NDInfoFile"', _BY_FIJI),
    ("DICOM", ".dcm", rb".{128}DICM\x02\0", _BY_FIJI),
    ("FITS", ".fits", rb"SIMPLE  = ", _BY_FIJI),
    ("camera maker's (SIF, SPE, DCIMG, CXD or SEQ)", ".sif .spe .dcimg .cxd .seq", rb"DCIMG\0|Andor Tech", _BY_FIJI),
    ("BMP", ".bmp", rb"BM....\0\0\0\0", _BY_FIJI),
    ("PGM or PPM", ".pgm .ppm", rb"P[56]\n", _BY_FIJI),
    ("JPEG 2000", ".jp2", rb"\0\0\0\x0cjP", _BY_FIJI),
    ("WebP, HEIF or AVIF", ".webp .heic .avif", rb"RIFF....WEBP|....ftyp", "Run: ffmpeg -i {name} frame_%04d.tif"),
    ("Thermo Fisher (EMD or SER)", ".emd .ser .emi", None, _BY_PYTHON.format("hyperspy.api.load")),
    ("Zarr", ".zarr", None, _BY_PYTHON.format("zarr.open")),
    ("NumPy .npz", ".npz", None, _BY_PYTHON.format("numpy.load")),
    # From version 7.3 on it is HDF5, and may hold readings.
    ("MATLAB MAT", "", rb"MATLAB 5", "In MATLAB, save each frame k with imwrite(A(:,:,k), 'movie.tif', 'WriteMode', "
     "'append'), from an array A of uint16"),
]  # fmt: skip


def format_of(path: str | Path) -> str | None:
    """The name of a format that is read. A pipe is never opened."""
    start = b"" if Path(path).suffix.lower() == ".vsi" else _start(path)  # whose TIFF holds only an overview
    return next((name for name, signature in _READ.items() if re.match(signature, start, re.DOTALL)), None)


def foreign(path: str | Path) -> InputError | None:
    """The refusal of a known format of images that is not read."""
    start, ending = _start(path), Path(path).suffix.lower()
    for name, endings, signature, mend in _FOREIGN if os.path.exists(path) else ():
        if ending in endings.split() or (signature and re.match(signature, start, re.DOTALL)):
            mend = mend.format(name=Path(path).name)
            return InputError(f"{path} is in the {name} format, which chcda does not read. {mend}")
    return None


def _start(path: str | Path) -> bytes:
    if not os.path.isfile(path):
        return b""
    with open(path, "rb") as file:
        return file.read(256)
