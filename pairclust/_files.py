"""Write a file so that a failure leaves the old one."""

import os
import shutil
import uuid
from typing import Any


def write(content: bytes, fname: Any) -> None:
    """Write to an open file, or replace the file at a path only once the new one is whole."""
    if hasattr(fname, "write"):
        fname.write(content)
        return
    path = os.path.realpath(os.path.expanduser(fname))
    if not os.path.isdir(os.path.dirname(path)):
        raise FileNotFoundError(f"Cannot save to {os.fspath(fname)!r}: its folder does not exist.")
    # A rename would replace the file whatever its own permissions say.
    if os.path.exists(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & 0o222):
        raise PermissionError(f"Cannot save to {os.fspath(fname)!r}: the file is read-only.")
    draft = f"{path}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        with open(draft, "xb") as file:
            if os.path.exists(path):
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        if os.path.exists(draft):
            os.remove(draft)
