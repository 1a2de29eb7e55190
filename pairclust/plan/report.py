"""What running a plan gives."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pairclust import _files
from pairclust.report.consort import Consort
from pairclust.report.document import Document
from pairclust.report.table import ReportTable


@dataclass(frozen=True, repr=False)
class TrialReport:
    """The report of an `AnalysisPlan`. It prints, and shows in a notebook.

    Attributes
    ----------
    fits : dict
        By outcome, the results ``"crude"``, ``"adjusted"`` if there is anything to adjust for, and
        one under the name of each subgroup variable.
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

    def as_html(self) -> str:
        """Return the report as one page of HTML, with its figures inside it."""
        return self._document.as_html()

    def save(self, fname: Any) -> None:
        """Write the report. It holds no row of a person. If that fails, an old file is kept.

        Parameters
        ----------
        fname : str or path
            A name that ends in .html, or in .docx, which needs the ``report`` extra.
        """
        ending = Path(fname).suffix.lower()
        if ending not in (".html", ".docx"):
            raise ValueError(f"The name must end in .html or .docx; got {Path(fname).name!r}.")
        content = self._document.as_docx() if ending == ".docx" else self.as_html().encode()
        _files.write(content, fname)

    def __repr__(self) -> str:
        return self._document.as_text()

    def _repr_html_(self) -> str:
        return f"<div>{self._document.body()}</div>"
