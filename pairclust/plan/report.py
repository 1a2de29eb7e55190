"""What running a plan gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pairclust import _files
from pairclust.report.consort import Consort
from pairclust.report.formats.document import Document
from pairclust.report.formats.latex_document import files_of
from pairclust.report.formats.parts import Part, Picture
from pairclust.report.table import ReportTable


@dataclass(frozen=True, repr=False)
class TrialReport:
    """The report of an `AnalysisPlan`. It prints, and shows in a notebook.

    Attributes
    ----------
    fits : dict
        By outcome, the results ``"crude"``, ``"adjusted"`` if there is anything to adjust for, and
        one under the name of each subgroup variable. A further scale adds ``"crude difference"``
        and the like. ``"lee bounds"`` and ``"manski bounds"`` are `Bounds`, with several arms in a
        dict by arm. So is ``"tipping point"``. Each sensitivity analysis has its own name, and a
        factorial trial has ``"interaction"``.
    failures : dict
        By outcome and under the same names, why a fit is lacking.
    outcomes : ReportTable
        The outcomes table, with its numbers in ``frame``.
    baseline : ReportTable or None
        The baseline table, if there is one.
    flow : Consort or None
        The flow of the first outcome that could be analysed, from the clusters of all frames.
    warnings : dict
        Each warning, with the outcomes or the tables that it is about.
    """

    fits: dict[str, dict[str, Any]]
    failures: dict[str, dict[str, str]]
    outcomes: ReportTable
    baseline: ReportTable | None
    warnings: dict[str, list[str]]
    _document: Document
    flow: Consort | None = None
    _parts: Sequence[tuple[str, Part]] = ()

    @property
    def tables(self) -> dict[str, ReportTable]:
        """All its tables, by name. A change to one's title, cells or notes is in the next save."""
        return {name: part for name, part in self._parts if isinstance(part, ReportTable)}

    @property
    def figures(self) -> dict[str, Any]:
        """All its figures, by name, as matplotlib's. A change to one is in the next save."""
        return {name: part.for_editing() for name, part in self._parts if isinstance(part, Picture)}

    def as_html(self) -> str:
        """Return the report as one page of HTML, with its figures inside it."""
        return self._document.as_html()

    def save(self, fname: Any) -> None:
        """Write the report. It holds no row of a person. If that fails, the old files are kept.

        Parameters
        ----------
        fname : str or path
            A name that ends in .html, .docx or .tex. Word needs the ``report`` extra. Beside
            ``report.tex`` go its figures, as ``report-figure-1.pdf`` and so on.
        """
        path = Path(fname)
        ending = path.suffix.lower()
        if ending == ".html":
            files = {path: self.as_html().encode()}
        elif ending == ".docx":
            files = {path: self._document.as_docx()}
        elif ending == ".tex":
            text, figures = files_of(self._document.title, self._document.parts, path.stem)
            files = {path.with_name(name): content for name, content in figures.items()}
            files[path] = text.encode()
        else:
            raise ValueError(f"The name must end in .html, .docx or .tex; got {path.name!r}.")
        _files.write_all(files)

    def __repr__(self) -> str:
        return self._document.as_text()

    def _repr_html_(self) -> str:
        return f"<div>{self._document.body()}</div>"
