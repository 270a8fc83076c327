"""The result of `Model.fit`. It only delegates, and imports what is heavy when it is asked for."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, overload

import polars as pl

from bvcr.errors import ModelError, warn
from bvcr.estimation.record import FitRecord
from bvcr.model import Model
from bvcr.model.types import Data, Label, PathName, Point, Points
from bvcr.results import surfaces, tables
from bvcr.results.cause import CauseFit

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes


class Fit:
    """A fitted model. Tables are polars DataFrames in long form; docs/api.md lists their columns."""

    def __init__(self, fitted: FitRecord) -> None:
        self._fitted = fitted

    @property
    def model(self) -> Model:
        return self._fitted.model

    @property
    def causes(self) -> tuple[Label, ...]:
        """The fitted causes, as they stand in the data."""
        return self._fitted.outcomes.fitted

    @property
    def warnings(self) -> tuple[str, ...]:
        """The `FitWarning`s that fitting raised."""
        return tuple(map(str, self._fitted.notes))

    def __getitem__(self, cause: Label) -> CauseFit:
        return CauseFit(self._fitted.cause(cause).estimate)

    __iter__ = None  # without this, Python would iterate by asking for the causes 0, 1, …

    def __repr__(self) -> str:
        return f"<bvcr.Fit of {', '.join(map(repr, self.causes))}>"

    def statistics(self) -> pl.DataFrame:
        """Each cause's counts, log partial likelihood, effective parameters and convergence."""
        return tables.statistics(self._fitted)

    def coefficients(self, level: float = 0.95) -> pl.DataFrame:
        """The fixed terms. `lower` and `upper` are on the log scale; `ratio_lower` and `ratio_upper` are not."""
        return tables.coefficients(self._fitted, level)

    def surface(
        self,
        term: str,
        time: "Points | None" = None,
        modifier: "Points | None" = None,
        level: float = 0.95,
        band: str = "pointwise",
        *,
        covariance: str | None = None,
        relative_to: Mapping[str, Point] | None = None,
    ) -> pl.DataFrame:
        """A term's log hazard ratio at every pair of the given points, or on a default grid.

        `relative_to`, such as {"time": 1} or {"modifier": 60}, gives the differences from that place.
        """
        return surfaces.surface(self._fitted, term, time, modifier, level, band, covariance, relative_to)

    def average(
        self,
        term: str,
        time: "Points | None" = None,
        modifier: "Points | None" = None,
        relative_to: "Mapping[str, Points] | None" = None,
        *,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """A term's mean log hazard ratio over a window, such as time=(0, 7); or less that over another."""
        from bvcr.results.windows import average

        return average(self._fitted, term, {"time": time, "modifier": modifier}, relative_to, level)

    def contrast(
        self,
        a: Mapping[str, object],
        b: Mapping[str, object],
        time: "Points | None" = None,
        *,
        level: float = 0.95,
        outside: str = "error",
    ) -> pl.DataFrame:
        """The log hazard ratio of the setting `a` against `b`, each such as {"age": 70, "sex": "Female"}."""
        from bvcr.results.contrast import contrast

        return contrast(self._fitted.for_rows(outside), a, b, time, level)

    def anova(self) -> pl.DataFrame:
        """For each whole term, with all its levels: the test that it is zero, given all the others."""
        warn(tables.test_warnings(self._fitted, None))
        return tables.anova(self._fitted)

    def tests(self, method: str | None = None) -> pl.DataFrame:
        """Whether each surface varies along time, along the modifier or at all, and whether it is zero."""
        table = tables.tests(self._fitted, method)
        warn(tables.test_warnings(self._fitted, method))
        return table

    def placebo(
        self,
        data: Data,
        term: str,
        replicates: int = 100,
        seed: int = 0,
        *,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> pl.DataFrame:
        """The share of shuffled copies of an exposure that the default test rejects at 5%. Each takes a new fit."""
        from bvcr.placebo.refits import placebo

        return placebo(self._fitted, data, term, replicates, seed, threads, progress)

    def penalties(self) -> pl.DataFrame:
        """Each varying term's μ, μ̆ and effective parameters."""
        return tables.penalties(self._fitted)

    def tuning(self) -> pl.DataFrame:
        """Every penalty that was tried, with its criterion; lower is better."""
        return tables.tuning(self._fitted)

    def frailties(self, level: float = 0.95, *, min_cell: int | None = None) -> pl.DataFrame:
        """Each group's log frailty, with its interval."""
        from bvcr.results.frailties import frailties

        return frailties(self._fitted, level, min_cell)

    def baseline(self) -> pl.DataFrame:
        """Each stratum's hazard at its event times, at covariates of zero."""
        from bvcr.prediction.baseline import baseline

        return baseline(self._fitted)

    @overload
    def predict(
        self,
        data: Data,
        times: Points,
        level: float = ...,
        *,
        se: bool = ...,
        given: Point | None = ...,
        path: bool = ...,
        measure: str = ...,
        outside: str = ...,
        memory: int | str | None = ...,
        client: "Client | None" = ...,
        scratch: PathName | None = ...,
        out: None = ...,
        keep: str | Sequence[str] | None = ...,
        unseen: str = ...,
    ) -> pl.DataFrame: ...

    @overload
    def predict(
        self,
        data: Data,
        times: Points,
        level: float = ...,
        *,
        se: bool = ...,
        given: Point | None = ...,
        path: bool = ...,
        measure: str = ...,
        outside: str = ...,
        memory: int | str | None = ...,
        client: "Client | None" = ...,
        scratch: PathName | None = ...,
        out: PathName,
        keep: str | Sequence[str] | None = ...,
        unseen: str = ...,
    ) -> pl.LazyFrame: ...

    def predict(
        self,
        data: Data,
        times: Points,
        level: float = 0.95,
        *,
        se: bool = True,
        given: Point | None = None,
        path: bool = False,
        measure: str = "incidence",
        outside: str = "error",
        memory: int | str | None = None,
        client: "Client | None" = None,
        scratch: PathName | None = None,
        out: PathName | None = None,
        keep: str | Sequence[str] | None = None,
        unseen: str = "error",
    ) -> pl.DataFrame | pl.LazyFrame:
        """Each row's cumulative incidence of each cause, or with `measure="time_lost"` the area under it.

        `given`, a time or "entry", asks for the risk of those still free of any event then. `path=True` gives
        one curve for each id, along its rows. `se=False` skips the standard errors. `memory`, `client` and
        `scratch` are as for `Model.fit`. With `out`, the result goes into that Parquet file, and a scan of it
        is returned. `keep` names columns of `data` to copy to the result. `unseen="null"` gives null to the rows
        whose level or stratum was not fitted.
        """
        from bvcr.prediction.predict import Question, predict, predict_in_pieces
        from bvcr.prediction.workspace import Placement
        from bvcr.prediction.writing import write_result

        fitted, placement = self._fitted.for_rows(outside, unseen, keep), Placement(memory, client, scratch)
        if out is None:
            return predict(
                fitted, data, times, level, se, given=given, path=path, measure=measure, placement=placement
            )
        question = Question.of(fitted, times, level, se, given, path, measure)
        return write_result(predict_in_pieces(fitted, data, question, placement), out, data)

    def standardize(
        self,
        data: Data,
        set: Mapping[str, object],
        times: Points,
        level: float = 0.95,
        *,
        measure: str = "incidence",
        by: str | Sequence[str] | None = None,
        given: Point | None = None,
        ratios: bool = False,
        outside: str = "error",
        memory: int | str | None = None,
        client: "Client | None" = None,
        scratch: PathName | None = None,
    ) -> pl.DataFrame:
        """The subjects' average incidence or time lost under each setting of the exposures, and the differences.

        `by` averages within groups of rows, `given` is as for `predict`, and `ratios=True` adds risk ratios.
        `memory`, `client` and `scratch` are as for `Model.fit`.
        """
        from bvcr.prediction.standardize import standardize
        from bvcr.prediction.workspace import Placement

        fitted, placement = self._fitted.for_rows(outside), Placement(memory, client, scratch)
        return standardize(
            fitted,
            data,
            set,
            times,
            level,
            measure=measure,
            by=by,
            given=given,
            ratios=ratios,
            placement=placement,
        )

    def residuals(self, data: Data, kind: str = "martingale", *, outside: str = "error") -> pl.DataFrame:
        """Martingale, deviance, score or Schoenfeld residuals, in the input's row order."""
        from bvcr.prediction.residuals import residuals

        return residuals(self._fitted.for_rows(outside), data, kind)

    def proportional_hazards(
        self, data: Data, transform: str = "km", *, overall: bool = False, outside: str = "error"
    ) -> pl.DataFrame:
        """For each fixed term, a test of whether its effect changes with time. `overall` adds one of all."""
        from bvcr.prediction.proportional import proportional_hazards

        return proportional_hazards(self._fitted.for_rows(outside), data, transform, overall)

    def profile(
        self,
        data: Data,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
        *,
        min_cell: int | None = None,
        keep_flags: bool = False,
        null: str = "poisson",
        within: str | Sequence[str] | None = None,
        norm: "Data | None" = None,
        outside: str = "error",
        memory: int | str | None = None,
        client: "Client | None" = None,
        scratch: PathName | None = None,
    ) -> pl.DataFrame:
        """Observed and expected events and a flag for each group; by default the frailty's, or each stratum.

        `null="empirical"` flags only the groups that differ by more than ordinary ones do.
        `within` lists the strata and frailty columns to adjust for; by default those that cut across the groups.
        `norm` is other rows, from which the pooled baseline and the empirical null come.
        `memory`, `client` and `scratch` are as for `Model.fit`.
        """
        from bvcr.prediction.profile import profile
        from bvcr.prediction.workspace import Placement
        from bvcr.results.masking import check_min_cell, mask_profile

        check_min_cell(min_cell)
        fitted, placement = self._fitted.for_rows(outside), Placement(memory, client, scratch)
        found = profile(fitted, data, by, level, within, null, placement, norm, min_cell)
        return mask_profile(found.table, min_cell, found.people, keep_flags)

    def score(self, data: Data, times: Points, *, outside: str = "error") -> pl.DataFrame:
        """Log partial likelihood, concordance, Brier score and AUC on held-out rows."""
        from bvcr.prediction.score import score

        return score(self._fitted.for_rows(outside), data, times)

    def calibration(
        self, data: Data, times: Points, groups: int = 10, *, level: float = 0.95, outside: str = "error"
    ) -> pl.DataFrame:
        """The mean predicted incidence beside the observed one, within groups of predicted risk."""
        from bvcr.prediction.calibration import calibration

        return calibration(self._fitted.for_rows(outside), data, times, groups, level)

    def table(
        self, level: float = 0.95, *, min_cell: int | None = None, data: "Data | None" = None
    ) -> pl.DataFrame:
        """The hazard ratios as text, with the causes side by side. The fitted `data` add each level's counts."""
        from bvcr.results.ratio_table import ratio_table

        return ratio_table(self._fitted, level, min_cell, data)

    def summary(self, *, min_cell: int | None = None) -> str:
        """The fit as text. `min_cell=11` masks counts of 1 to 10."""
        from bvcr.results.summary import summary

        return summary(self._fitted, min_cell)

    def plot(
        self,
        term: str | None = None,
        kind: str | None = None,
        *,
        cause: Label | None = None,
        ax: "Axes | None" = None,
        **options: object,
    ) -> "Axes":
        """Draw with matplotlib, and return the axes. docs/plots.md lists the kinds and their options."""
        from bvcr.plots import plot

        return plot(self._fitted, term, kind, cause, ax, **options)

    def report(
        self,
        path: PathName,
        *,
        data: "Data | None" = None,
        by: str | None = None,
        min_cell: int | None = None,
        times: "Points | None" = None,
    ) -> None:
        """Write one self-contained HTML file. The fitted `data` add the cohort, its incidence and its risks."""
        from bvcr.report import write_report

        write_report(self._fitted, path, min_cell, data, by, times=times)

    def _repr_html_(self) -> str:
        from bvcr.report import notebook_html

        return notebook_html(self._fitted)

    def save(self, path: PathName, *, baselines: bool = True) -> None:
        """Write one file for `bvcr.load`. Without baselines it cannot predict. It is never masked."""
        from bvcr.saved import save

        save(self._fitted, path, baselines)


def compare(smaller: Fit, larger: Fit) -> pl.DataFrame:
    """The likelihood-ratio test of two nested fits of the same rows, and the larger's AIC less the smaller's."""
    from bvcr.results import nested

    for each in (smaller, larger):
        if not isinstance(each, Fit):
            raise ModelError(f"compare takes two fits, not {type(each).__name__}.")
    return nested.compare(smaller._fitted, larger._fitted)


def load(path: PathName) -> Fit:
    """Read a file that `Fit.save` wrote. Nothing in it is executed."""
    from bvcr.saved import load_fitted

    return Fit(load_fitted(path))
