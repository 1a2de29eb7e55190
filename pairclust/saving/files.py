"""Save and load results.

A saved result is a pickle of one call, to `restore`, with a format version and a payload. So
``pickle.load``, ``sm.load`` and joblib open it; `load` reads that call without making any other.
"""

import io
import os
import pickle
from typing import Any

from pairclust import _files
from pairclust.saving import encoding, format_1, format_2, format_3, format_4, format_5
from pairclust.saving.unpickling import Call, RefusedError, realise, record

FORMAT_VERSION = 6
_DECODERS = {
    1: format_1.decode,
    2: format_2.decode,
    3: format_3.decode,
    4: format_4.decode,
    5: format_5.decode,
    6: encoding.decode,
}
PROTOCOL = 4
# Under every protocol, the name of `restore` lies within so many bytes of the start.
_HEAD = 48


def restore(version: int, payload: bytes) -> Any:
    """Rebuild a result from the payload of a file."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved in format {version}, and this pairclust reads formats up to "
            f"{FORMAT_VERSION}. Upgrade pairclust to open it."
        )
    try:
        return _DECODERS[version](payload)._loaded()
    except Exception as error:
        raise ValueError(
            f"This saved result is damaged or incomplete, and cannot be opened: {error}."
        ) from error


# Files name the path that every release has, so that an older one can ask for an upgrade.
restore.__module__ = "pairclust.models.saving"


def write(result: Any, fname: Any) -> None:
    """Save a result."""
    _files.write(pickle.dumps(result, PROTOCOL), fname)


def load(fname: Any) -> Any:
    """Load a saved result.

    Unlike ``pickle.load``, this runs no code that the file names.

    Parameters
    ----------
    fname : str, path or binary file
        What ``save`` wrote.

    Returns
    -------
    results

    Raises
    ------
    ValueError
        If the file is damaged, or is not a saved result.
    """
    if hasattr(fname, "read"):
        return restore(*_version_and_payload(fname, fname))
    with open(os.path.expanduser(fname), "rb") as file:
        return restore(*_version_and_payload(file, fname))


def _refuse(call: Call, _: Any) -> None:
    raise RefusedError(call)


def _checked(file: Any) -> Any:
    """Refuse a file by its first bytes: read as a pickle, any text can ask for gigabytes."""
    head = file.read(_HEAD)
    if restore.__module__.encode() not in head:
        raise ValueError("it does not start as a saved result does")
    if not getattr(file, "seekable", bool)():
        return io.BytesIO(head + file.read())
    file.seek(-len(head), io.SEEK_CUR)
    return file


def _version_and_payload(file: Any, fname: Any) -> tuple[int, bytes]:
    try:
        call = record(_checked(file))
        if not isinstance(call, Call):
            raise ValueError(f"it holds a {type(call).__name__}")
        if (call.module, call.name) != (restore.__module__, "restore"):
            raise RefusedError(call)
        version, payload = realise(call.args, _refuse)
        return int(version), payload
    except Exception as error:
        raise ValueError(
            f"{fname!r} is not a pairclust result, or is damaged or cut short: {error}."
        ) from None
