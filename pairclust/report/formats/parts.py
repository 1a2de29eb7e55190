"""The parts of a document, other than its tables."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pairclust._options import require
from pairclust.report.table import ReportTable

_DPI = 160
# matplotlib's style and its list of figures are shared by all threads.
_DRAWING = threading.RLock()


@contextmanager
def default_style() -> Iterator[None]:
    """Draw in matplotlib's default style, whatever the user's is, with fonts that journals take."""
    with _DRAWING, require("matplotlib.style", "plot").context(["default", {"pdf.fonttype": 42}]):
        yield


@dataclass(frozen=True)
class Heading:
    """The start of a section, or at `level` 2 of a part of one."""

    text: str
    level: int = 1


@dataclass(frozen=True)
class Text:
    """A paragraph, after any `lead` in bold. An `alert` stands out."""

    text: str
    lead: str = ""
    alert: bool = False


@dataclass
class Picture:
    """A matplotlib figure under its title. Its image is kept until someone may have edited it."""

    title: str
    figure: Any
    notes: list[str]
    image: bytes | None = None

    @classmethod
    def of(cls, figure: Any, title: str, notes: list[str], stamp: str = "") -> "Picture":
        """Render a figure, with any `stamp` above it so that no copy lacks that, and close it."""
        picture = cls(title, figure, notes)
        try:
            if stamp:
                figure.suptitle(stamp, color="#b5372a", weight="bold", fontsize=10)
            picture.image = picture.png()
        finally:
            require("matplotlib.pyplot", "plot").close(figure)
        return picture

    @property
    def inches(self) -> tuple[float, float]:
        """Its width and height."""
        width, height = self.figure.get_size_inches()
        return float(width), float(height)

    def for_editing(self) -> Any:
        """Hand the figure over. It is drawn afresh from now on."""
        self.image = None
        return self.figure

    def _rendered(self, **options: Any) -> bytes:
        with default_style():
            self.figure.savefig(file := io.BytesIO(), facecolor="white", **options)
        return file.getvalue()

    def png(self) -> bytes:
        """Return it as an image."""
        return self.image or self._rendered(format="png", dpi=_DPI)

    def pdf(self) -> bytes:
        """Return it as a drawing, with no date so that the same figure gives the same file."""
        return self._rendered(format="pdf", metadata={"CreationDate": None})


Part = Heading | Text | ReportTable | Picture
