"""The curves that are asked for: which rows each follows, and from when."""

from typing import Literal

import numpy as np
import polars as pl

from bvcr.design.encode import encode
from bvcr.estimation.record import FitRecord
from bvcr.prediction.identity import UNSEEN
from bvcr.prediction.new_rows import fitted_strata, refuse_extrapolation
from bvcr.prediction.paths import Paths, trace_paths
from bvcr.runtime.threads import Mapper

Given = float | Literal["entry"] | None


class Population:
    """Complete rows of a tidy table, encoded for every cause. There is a curve for each row, or each id.

    Curves are sorted by stratum, and their rows are in the same order:

    curve    (curves,): its place among the table's rows, or among its ids by first appearance
    first    (curves + 1,): it follows the rows first[c] <= r < first[c + 1] in turn
    weight   (curves,): that of its first row
    source   (rows,): its place in the table
    opens    (rows,): a row's covariates hold after this time, which is −∞ if events at time 0 count too
    closes   (rows,): and up to this one
    begins   (rows,): `opens`, but for `given`
    group    (rows,): the code of its frailty's group, or UNSEEN
    """

    def __init__(
        self, fitted: FitRecord, frame: pl.DataFrame, run: Mapper, given: Given = None, path: bool = False
    ) -> None:
        refuse_extrapolation(fitted, frame)
        stratum = fitted_strata(fitted, frame)
        paths = trace_paths(fitted, frame) if path else Paths.of_single_rows(frame, given == "entry")
        leading = stratum[paths.rows[paths.first[:-1]]]
        self.curve = np.argsort(leading.astype(np.min_scalar_type(leading.max())), kind="stable")
        order, self.first, self.opens, self.closes = paths.reordered(self.curve)
        self.source, self.begins = order, self.opens
        if given is not None and given != "entry":
            self.opens = np.maximum(self.opens, given)
        self.stratum = stratum[order]
        self.offset, weight, self.group = (
            frame[name].to_numpy()[order] if name in frame.columns else np.full(len(order), default)
            for name, default in (("offset", 0.0), ("weight", 1.0), ("group", UNSEEN))
        )
        self.weight = weight[self.first[:-1]]
        if len(order) < frame.height:
            frame, order = frame[order], np.arange(len(order))
        designs = {each.estimate.design.encoding: each.estimate.design for each in fitted.causes}
        self.covariates = {key: encode(design, frame, order, run) for key, design in designs.items()}

    def __len__(self) -> int:
        return len(self.curve)

    def rows_of(self, curves: slice) -> slice:
        return slice(int(self.first[curves.start]), int(self.first[curves.stop]))

    def elapsed(self, curves: slice, times: np.ndarray) -> np.ndarray:
        """(curves, times): how long each curve has run by then."""
        opens = self.opens[self.first[curves]]
        return (times - np.where(opens > -np.inf, opens, 0.0)[:, None]).clip(min=0)
