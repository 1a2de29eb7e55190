"""Run the code of the README, the docs and the notebooks: ``python -m tests.manual``.

The Python blocks of a page share one namespace. A text block right after one must be its output.
With ``--write``, the notebooks' outputs and the README's picture are refreshed.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat

import pairclust as pc

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.S | re.M)


def lines(text):
    return [line.rstrip() for line in text.strip("\n").splitlines()]


def run_page(path):
    names = {}
    for code, expected in BLOCK.findall(path.read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as shown, warnings.catch_warnings():
            warnings.simplefilter("error", pc.DesignWarning)
            exec(compile(code, path.name, "exec"), names)
        if expected and lines(shown.getvalue()) != lines(expected):
            sys.exit(f"{path.name} shows other output than its code gives:\n{shown.getvalue()}")
    return names


def run_notebook(path, write):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=300, record_timing=False).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if noise := [output.text for output in outputs if output.get("name") == "stderr"]:
        sys.exit(f"{path.name} warns:\n{''.join(noise)}")
    if write:
        nbformat.write(notebook, path)


def main():
    write = "--write" in sys.argv
    plt.switch_backend("Agg")
    # The notebooks need their own, inline backend.
    os.environ.pop("MPLBACKEND", None)
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for path in [*pages, *sorted(ROOT.glob("notebooks/*.ipynb"))]:
            start = time.perf_counter()
            if path.suffix == ".ipynb":
                run_notebook(path, write)
            elif (figure := run_page(path).get("figure")) and write and path.name == "README.md":
                figure.savefig(ROOT / "docs" / "forest.png", dpi=100)
            plt.close("all")
            print(f"{path.relative_to(ROOT)}: {time.perf_counter() - start:.1f} s")
        os.chdir(ROOT)


if __name__ == "__main__":
    main()
