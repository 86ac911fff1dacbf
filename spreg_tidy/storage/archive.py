"""The file itself: `model.json` and numbered `.npy` arrays in a zip."""

import io
import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._typing import Array
from ..errors import InputError, InputTypeError

FORMAT = "spreg_tidy"
VERSION = 2  # a change to what is stored, or to how input is read, raises this and adds files to tests/saved


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path is a {type(path).__name__}. Pass a file name, such as 'fit.spreg'.")
    return Path(path).expanduser()


def write(path: Any, content: Any, arrays: list[Array]) -> None:
    """The file appears whole or not at all, and an older one survives a failure."""
    target = _path(path).resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                header = {"format": FORMAT, "version": VERSION, "arrays": len(arrays), "content": content}
                archive.writestr("model.json", json.dumps(header, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise InputError(
            f"{str(path)!r} cannot be written: {error.strerror}. Check the folder and its space."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def damaged(path: Any, why: Any) -> InputError:
    return InputError(
        f"{str(path)!r} is not a whole spreg_tidy file ({why}). It may be cut short, damaged, or another "
        "program's. Copy it again, or save the fit again with res.save()."
    )


def read(path: Any) -> tuple[int, Any, list[Array]]:
    """The file's format version, its content and its arrays."""
    try:
        file = _path(path).open("rb")
    except OSError as error:
        raise InputError(f"{str(path)!r} cannot be read: {error.strerror}. Check the path.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read("model.json"))
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["version"] > VERSION:
                raise InputError(
                    f"{str(path)!r} has format version {header['version']}, which is newer than this spreg_tidy's "
                    f"{VERSION}. Upgrade spreg_tidy to open it."
                )
            members = (io.BytesIO(archive.read(f"{number}.npy")) for number in range(header["arrays"]))
            return header["version"], header["content"], [np.load(member, allow_pickle=False) for member in members]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, OSError, RuntimeError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None
