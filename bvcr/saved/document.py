"""A fit as the record that is saved. Its fields, and those of the records in it, are the format.

A new field needs a default, which is what earlier files get. Any other change needs a migration.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from msgspec import Struct

from bvcr import __version__
from bvcr.cohort.coding import Outcomes
from bvcr.design.support import Support
from bvcr.estimation.record import CauseRecord, DataSummary, FitRecord
from bvcr.model.plain import model_from_dict, model_to_dict, smoothing_from_dict, smoothing_to_dict
from bvcr.notes import Note
from bvcr.saved.consistency import check_baseline, check_estimate, check_fit, require
from bvcr.saved.means import PackedMeans, in_slot_order, pack_means, unpack_means
from bvcr.saved.strata import StratumColumn, decode_strata, encode_column, withhold

FORMAT = "bvcr fit"
VERSION = 3  # it only adds to version 2, which is read as it stands


class Document(Struct, kw_only=True):
    """fit.json. `model` and `penalty` are as in a model file. `means` has those of each cause's baseline."""

    format: str
    version: int
    written_by: dict[str, str]
    model: dict[str, Any]
    penalty: dict[str, Any] | str
    data: DataSummary
    outcomes: Outcomes
    strata: list[StratumColumn]
    causes: list[CauseRecord]
    warnings: tuple[Note, ...]
    support: dict[str, Support] = {}
    groups: StratumColumn | None = None
    means: list[PackedMeans | None] = []  # version 1 left them in the baselines, with their zeros

    @property
    def means_bytes(self) -> int:
        return sum(each.unpacked_bytes for each in self.means if each)


def to_document(fitted: FitRecord, baselines: bool) -> Document:
    strata, groups, causes, data = fitted.strata, fitted.groups, fitted.causes, fitted.data
    if not baselines:
        strata, groups = (None if each is None else withhold(each) for each in (strata, groups))
        causes = tuple(map(_without_baseline, causes))
        data = replace(data, people=data.people and replace(data.people, by_group=()))
    return Document(
        format=FORMAT,
        version=VERSION,
        written_by={"bvcr": __version__, "polars": pl.__version__, "numpy": np.__version__},
        model=model_to_dict(fitted.model),
        penalty=smoothing_to_dict(fitted.penalty),
        data=data,
        outcomes=fitted.outcomes,
        strata=[] if strata is None else [encode_column(column) for column in strata],
        causes=[_with_means(each, None) for each in causes],
        warnings=fitted.notes,
        support=fitted.support,
        groups=None if groups is None else encode_column(groups.to_series()),
        means=list(map(_packed, causes)),
    )


def from_document(document: Document) -> FitRecord:
    """Raises ValueError if the parts do not agree."""
    require(document.version in (2, VERSION), "its version does not exist")
    strata = decode_strata(document.strata) if document.strata else None
    pairs = zip(document.causes, document.means or [None] * len(document.causes), strict=True)
    fitted = FitRecord(
        model=model_from_dict(document.model),
        penalty=smoothing_from_dict(document.penalty),
        data=document.data,
        outcomes=document.outcomes,
        strata=strata,
        causes=tuple(_restored(*each, 1 if strata is None else strata.height) for each in pairs),
        notes=document.warnings,
        support=document.support,
        groups=decode_strata([document.groups]) if document.groups else None,
    )
    check_fit(fitted)
    if people := fitted.data.people:
        kinds, groups = 2 + len(fitted.outcomes.causes), 0 if fitted.groups is None else fitted.groups.height
        shape = list(map(len, people.by_group))
        require(
            len(people.overall) == kinds and shape in ([], [groups] * kinds),
            "its counts of people do not match",
        )
    return fitted


def _without_baseline(cause: CauseRecord) -> CauseRecord:
    """A frailty's groups may be patients, so their effects go too."""
    frailty = cause.estimate.frailty and replace(cause.estimate.frailty, effects=None)
    return replace(cause, baseline=None, estimate=replace(cause.estimate, frailty=frailty))


def _means(cause: CauseRecord) -> np.ndarray | None:
    return None if cause.baseline is None else cause.baseline.means


def _with_means(cause: CauseRecord, means: np.ndarray | None) -> CauseRecord:
    return cause if cause.baseline is None else replace(cause, baseline=replace(cause.baseline, means=means))


def _packed(cause: CauseRecord) -> PackedMeans | None:
    return None if (means := _means(cause)) is None else pack_means(means, cause.estimate.design)


def _restored(cause: CauseRecord, packed: PackedMeans | None, strata: int) -> CauseRecord:
    design = cause.estimate.design
    check_estimate(cause.estimate)
    if packed is not None:
        cause = _with_means(cause, unpack_means(packed, design))
    if cause.baseline is not None:
        check_baseline(cause.baseline, design, strata)
    return cause if (means := _means(cause)) is None else _with_means(cause, in_slot_order(means, design))
