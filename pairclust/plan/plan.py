"""The plan that users write, print and run."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pairclust._nouns import speaking_of
from pairclust._options import check_count, check_flag
from pairclust.columns.formula import capture
from pairclust.design.assignment import Assignment
from pairclust.plan import frames, methods, running, sections, tables
from pairclust.plan.assignment import blinded_with, check_against, with_design_of, with_sets
from pairclust.plan.flow import checked_counts
from pairclust.plan.report import TrialReport
from pairclust.plan.specification import Specification
from pairclust.report.formats.document import Document
from pairclust.report.table import ReportTable


class AnalysisPlan(Specification):
    """A whole analysis, written down before the data and run in one call.

    A plan cannot be changed and holds no data, so every column is given by its name. Printed, it is
    the statistical section of a pre-registration. Its repr is the call that makes it, or says what
    cannot be written.

    Parameters
    ----------
    treatment, pairs, strata, clusters, control
        As in `PairedClusterATE.from_formula`. There may be several arms, or a list of the factors
        of a factorial trial. Without `pairs` and `strata`, `run` takes them from the assignment.
    outcomes : list of Outcome or str
        A name alone is analysed by `PairedClusterATE`.
    covariates : str or list of str, optional
        A formula's terms, or a list of names and terms. Each outcome then gets an adjusted fit,
        which is the main one, beside the crude.
    subgroups : list of str, optional
        The variables by which each main fit is repeated.
    baseline_table : list of str, optional
        The variables to describe. By default those of the covariates and the subgroups. Some may be
        in a frame with one row for each cluster.
    adjust, contrasts, labels, value_labels, style, alpha, layout, stars, randomization
        As in `outcomes_table`, except that the layout is by default in columns.
    digits : int or dict, optional
        The decimals of means and effects. A dict names outcomes, or variables of `baseline_table`.
    balance_tests : bool
        Whether the baseline table has tests.
    nouns : dict, optional
        What the plan and its report call a cluster and a person, as in ``{"cluster": "school",
        "person": "pupil"}``. A value may be a singular and its plural.
    seed : int
        The seed of the randomization tests, and of any learner that has none.
    title : str
        The title of the report.
    **keywords
        Other keywords of `PairedClusterATE.from_formula`, such as ``person`` or ``weights``, for
        every outcome that does not give its own.

    Examples
    --------
    >>> import pairclust as pc
    >>> plan = pc.AnalysisPlan(
    ...     treatment="treat", pairs="pair", clusters="cluster", outcomes=["y"], covariates="x"
    ... )
    >>> report = plan.run(pc.datasets.simulate_trial(rng=1), progress=False)
    >>> list(report.fits["y"])
    ['crude', 'adjusted']
    """

    def __str__(self) -> str:
        with speaking_of(self.nouns):
            return Document("Statistical analysis plan", [*methods.of_plan(self)]).as_text()

    def run(
        self,
        data: Any,
        *,
        blind: int | None = None,
        progress: bool = True,
        flow: Mapping[str, Any] | None = None,
        assignment: Assignment | None = None,
    ) -> TrialReport:
        """Check the data, make every fit, and put the report together.

        If one analysis fails, the others are kept, and the report's appendix says why.

        Parameters
        ----------
        data : DataFrame or dict of DataFrame
            One frame, or several by name, of which the first is the default. None is changed.
        blind : int, optional
            A seed. The report is then a rehearsal, on arms that are drawn afresh within each set.
            It needs ``clusters=``. Analyses that use a column of take-up are left out.
        progress : bool
            Show progress once the run has taken some seconds.
        flow : dict, optional
            The keywords of `design.consort`, with the counts and reasons that the data do not
            hold, or the columns that do. They are for the first outcome. A rehearsal leaves out
            those that are by arm.
        assignment : Assignment, optional
            The trial's own draw. The rows are checked against it, clusters without rows stand in
            the flow, the methods say how it was made, and the randomization tests keep to it.

        Returns
        -------
        TrialReport

        Raises
        ------
        DesignError
            Before any fit, with a list of all that is wrong with the columns or the design.
        """
        plan = with_design_of(self, assignment)
        progress = check_flag("progress", progress)
        counts = checked_counts(flow)
        if blind is not None:
            blind = check_count("blind", blind, 0)
            if plan.clusters is None and assignment is None:
                raise ValueError(
                    "blind= needs clusters= in the plan. Without it, only the true arms tell the "
                    "clusters of a pair apart."
                )
        env = capture(None, 1).with_outer_namespace({"np": np})
        given = frames.with_cluster_variables(plan, frames.frames_of(data))
        if assignment is not None:
            given = with_sets(plan, given, assignment)
        frames.check_frames(plan, given, env, one_armed=assignment is not None)
        if assignment is not None:
            check_against(plan, given, assignment)
        if blind is not None and assignment is not None:
            given, assignment = blinded_with(plan, given, assignment, blind)
        elif blind is not None:
            given = frames.blinded(plan, given, blind)
        with speaking_of(plan.nouns):
            run = running.run_analyses(plan, given, env, blind, progress, counts, assignment)
            outcomes, *fuller = tables.outcomes_of(run)
            baseline = tables.baseline_of(run, given, env)
            document, parts = sections.document_of(run, outcomes, fuller, baseline, progress)
        report = TrialReport(
            {key: run.results_of(key) for key in run.fits},
            run.failures,
            outcomes,
            baseline if isinstance(baseline, ReportTable) else None,
            run.warned,
            document,
            run.flow,
            parts,
        )
        for text, category in run.to_raise():
            warnings.warn(text, category, stacklevel=2)
        return report
