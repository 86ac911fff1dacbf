"""The file itself: `model.json` and numbered `.npy` arrays in a zip."""

import io
import json
import math
import os
import stat
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._typing import Array, FilePath, Json
from ..errors import InputError, InputTypeError, NeedsTrustError
from ..memory import require_memory
from .files import replacing
from .limits import FREE_INFLATION, INFLATION

FORMAT = "spreg_tidy"
VERSION = 4  # a change to what is stored, or to how input is read, raises this and adds files to tests/saved
_DEFLATE_AT_BEST = 1032  # deflate cannot compress by a greater ratio


class NewerFormatError(InputError):
    """A later release wrote the file."""


@dataclass(frozen=True)
class Archive:
    """What a file holds.

    Attributes
    ----------
    content, arrays
        As `encoding.Encoder` made them.
    size
        Their bytes in all. No length that the file claims can be greater.
    was_edited
        Whether they differ from what was saved. The zip's own checksums miss that, since any editor renews them.
    """

    version: int
    content: Json
    arrays: list[Array]
    size: int
    was_edited: bool = False


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path is a {type(path).__name__}. Pass a file name, such as 'fit.spreg'.")
    return Path(path).expanduser()


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def write(path: FilePath, content: Json, arrays: list[Array]) -> None:
    """Write the file. It appears whole or not at all, and an older one survives a failure."""
    header = {"format": FORMAT, "version": VERSION, "arrays": len(arrays), "content": content}
    text = json.dumps(content, allow_nan=False)
    try:
        with (
            replacing(_path(path).resolve()) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for number, array in enumerate(arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
            archive.writestr("model.json", json.dumps(header | {"checksum": checksum(text, archive, len(arrays))}))
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{str(path)!r} cannot be written: {_reason(error)}. Check the folder and its space."
        ) from error


def checksum(content: str, archive: zipfile.ZipFile, arrays: int) -> int:
    """One checksum of the content's JSON and of the arrays' own checksums."""
    of_arrays = [archive.getinfo(f"{number}.npy").CRC for number in range(arrays)]
    return zlib.crc32(f"{content}{of_arrays}".encode())


def open_file(path: FilePath) -> BinaryIO:
    """The file, opened for `read`."""
    try:
        if not stat.S_ISREG(_path(path).stat().st_mode):
            raise OSError(0, "it is a folder or a device, and not an ordinary file")
        return _path(path).open("rb")
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{str(path)!r} cannot be read: {_reason(error)}. Check the path.") from error


def read(file: BinaryIO, trusted: bool) -> Archive:
    """Read an open file. Any exception that is not this package's own means that it is damaged."""
    with zipfile.ZipFile(file) as archive:
        size = _inflated_size(archive, os.fstat(file.fileno()).st_size, trusted)
        header = json.loads(_member(archive, "model.json"))
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("its header does not name this format")
        version = header["version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its format version is {version!r}")
        if version > VERSION:
            raise NewerFormatError(
                f"It has format version {version}, which is newer than this spreg_tidy's {VERSION}. Upgrade "
                "spreg_tidy to open it."
            )
        arrays = [_array(_member(archive, f"{number}.npy"), size) for number in range(header["arrays"])]
        was_edited = False
        if version >= 3:
            was_edited = header["checksum"] != checksum(json.dumps(header["content"]), archive, len(arrays))
    return Archive(version, header["content"], arrays, size, was_edited)


def _inflated_size(archive: zipfile.ZipFile, file_size: int, trusted: bool) -> int:
    """The bytes that the members claim to hold, if that claim is possible and within the limits."""
    members = archive.infolist()
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError("it is compressed by another method than deflate")
    size = sum(member.file_size for member in members)
    if size > _DEFLATE_AT_BEST * file_size:
        raise ValueError(f"its {file_size:,} bytes claim to inflate to {size:,}, which is impossible")
    if not trusted and size > max(FREE_INFLATION, INFLATION * file_size):
        raise NeedsTrustError(
            f"Its {file_size:,} bytes claim to inflate to {size:,}, which is over the limit of {INFLATION} times. It "
            "may be damaged. If you compressed it again yourself, pass trusted=True."
        )
    require_memory(3 * size / 8, "Its content", "Open it where there is more memory.")
    return size


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Inflate a member, up to the size that it claims. If it has more, its checksum then fails."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(data: bytes, most: int) -> Array:
    """Read an array once its header is checked, since numpy would first set aside whatever the header claims."""
    stream = io.BytesIO(data)
    is_short = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    held = len(data) - stream.tell()
    if math.prod(shape) * dtype.itemsize != held or math.prod(filter(None, shape)) > most:
        raise ValueError(f"an array claims the shape {shape}, and holds {held:,} bytes")
    stream.seek(0)
    return np.load(stream, allow_pickle=False)
