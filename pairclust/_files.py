"""Write files so that a failure leaves the old ones."""

import os
import shutil
import uuid
from collections.abc import Mapping
from typing import Any


def _writable(fname: Any) -> str:
    """Return the real path of a file, if it can be written."""
    path = os.path.realpath(os.path.expanduser(fname))
    if not os.path.isdir(os.path.dirname(path)):
        raise FileNotFoundError(f"Cannot save to {os.fspath(fname)!r}: its folder does not exist.")
    if os.path.isdir(path):
        raise IsADirectoryError(f"Cannot save to {os.fspath(fname)!r}: it is a folder.")
    # A rename would replace the file whatever its own permissions say.
    if os.path.exists(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & 0o222):
        raise PermissionError(f"Cannot save to {os.fspath(fname)!r}: the file is read-only.")
    return path


def _put_in_place(paths: list[str], ending: str) -> None:
    """Replace files by their drafts. If one cannot be replaced, put the earlier ones back."""
    for path in filter(os.path.exists, paths[:-1]):
        shutil.copy2(path, f"{path}.old{ending}")
    done = []
    try:
        for path in paths:
            os.replace(path + ending, path)
            done.append(path)
    except BaseException:
        for path in done:
            if os.path.exists(f"{path}.old{ending}"):
                shutil.move(f"{path}.old{ending}", path)
            else:
                os.remove(path)
        raise


def write_all(contents: Mapping[Any, bytes]) -> None:
    """Replace the files at some paths, and only once all the new ones are whole."""
    paths = {_writable(fname): content for fname, content in contents.items()}
    ending = f".{uuid.uuid4().hex[:8]}.tmp"
    try:
        for path, content in paths.items():
            with open(path + ending, "xb") as file:
                if os.path.exists(path):
                    shutil.copymode(path, path + ending)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        _put_in_place(list(paths), ending)
    finally:
        for path in paths:
            for draft in filter(os.path.exists, (path + ending, f"{path}.old{ending}")):
                os.remove(draft)


def write(content: bytes, fname: Any) -> None:
    """Write to an open file, or replace the file at a path."""
    if hasattr(fname, "write"):
        fname.write(content)
    else:
        write_all({fname: content})
