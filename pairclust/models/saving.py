"""Save and load results.

A saved result is a pickle that calls `restore` with a format version and the pickled result.
The result holds only NumPy arrays, built-in types and our own classes, so a file does not depend
on the pandas, SciPy or statsmodels that wrote it. Moving or changing a class in it needs a new
version, with a migration in `restore`.
"""

import os
import pickle
import shutil
import uuid
from typing import Any

FORMAT_VERSION = 1
# Arrays that NumPy 2 writes under protocol 5 do not open in NumPy 1.
PROTOCOL = 4


def restore(version: int, payload: bytes) -> Any:
    """Rebuild a result. Saved files name this function, so it must stay where it is."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved in format {version}, and this pairclust reads formats up to "
            f"{FORMAT_VERSION}. Upgrade pairclust to open it."
        )
    return pickle.loads(payload)._wrapped()


def write(result: Any, fname: Any) -> None:
    """Write to an open file, or replace the file at a path only once the new one is whole."""
    content = pickle.dumps(result, PROTOCOL)
    if hasattr(fname, "write"):
        fname.write(content)
        return
    path = os.path.realpath(os.path.expanduser(fname))
    if not os.path.isdir(os.path.dirname(path)):
        raise FileNotFoundError(f"Cannot save to {os.fspath(fname)!r}: its folder does not exist.")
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


def load(fname: Any) -> Any:
    """Load a saved result.

    Loading runs code from the file, as any pickle does: open only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file
        What ``save`` wrote.

    Returns
    -------
    results
    """
    try:
        if hasattr(fname, "read"):
            result = pickle.load(fname)
        else:
            with open(os.path.expanduser(fname), "rb") as file:
                result = pickle.load(file)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{fname!r} is not a saved result, or is cut short: {error}.") from None
    if not hasattr(result, "_wrapped"):
        raise ValueError(f"{fname!r} holds a {type(result).__name__}, not a pairclust result.")
    return result
