"""Run the code of the README: ``python -m tests.manual``.

Its Python blocks share one namespace, and a text block right after one must be its output. With
``--write``, the README's picture and the notebooks' stored outputs are refreshed. Sphinx runs the
code of the manual's other pages.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import nbclient
import nbformat

import pairclust as pc

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.S | re.M)


def lines(text):
    return [line.rstrip() for line in text.strip("\n").splitlines()]


def run_readme():
    names = {}
    for code, expected in BLOCK.findall((ROOT / "README.md").read_text("utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as shown, warnings.catch_warnings():
            warnings.simplefilter("error", pc.DesignWarning)
            exec(compile(code, "README.md", "exec"), names)
        if expected and lines(shown.getvalue()) != lines(expected):
            sys.exit(f"The README shows other output than its code gives:\n{shown.getvalue()}")


def photograph(page, picture):
    """Save the top of a page as a browser shows it."""
    # Chromium's sandbox does not start in a container, and the page is our own.
    options = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1000,1200"]
    command = ["chromium", *options, f"--screenshot={picture}", page.as_uri()]
    subprocess.run(command, check=True, capture_output=True)


def refresh(path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=300, record_timing=False).execute()
    nbformat.write(notebook, path)


def main():
    # The notebooks need their own, inline backend, and no progress bars.
    os.environ.pop("MPLBACKEND", None)
    os.environ["TQDM_DISABLE"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        run_readme()
        if "--write" in sys.argv:
            photograph(Path(scratch, "report.html"), ROOT / "docs" / "report.png")
            for path in sorted(ROOT.glob("notebooks/*.ipynb")):
                refresh(path)
        os.chdir(ROOT)


if __name__ == "__main__":
    main()
