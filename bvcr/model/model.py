"""The description of a model."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from bvcr.errors import ModelError, suggest
from bvcr.model.arguments import as_tuple, column_name, one_of, plain, plain_label, settle
from bvcr.model.derivation import defined, inputs, is_factor
from bvcr.model.smoothing import Smoothing
from bvcr.model.terms import Frailty, Interaction, Smooth, Spline, Varying, check_spline
from bvcr.model.types import Data, Label, PathName

if TYPE_CHECKING:
    from distributed import Client

    from bvcr.fit import Fit


class AssumedZero(int):
    """The default of `censored`: equal to 0, but an error if the data hold no 0."""


@dataclass(frozen=True, kw_only=True)
class Model:
    """A stratified Cox model of each cause's hazard. docs/api.md describes each argument."""

    time: str
    event: str
    censored: Label | None = AssumedZero()
    causes: Sequence[Label] | None = None
    varying: Sequence[str | Varying] = ()
    modifier: str | None = None
    time_spline: Spline | None = Spline()
    modifier_spline: Spline = Spline()
    fixed: Sequence[str | Smooth | Interaction] = ()
    strata: str | Sequence[str] | None = None
    start: str | None = None
    entry: str | None = None
    weights: str | None = None
    offset: str | None = None
    cluster: str | None = None
    ties: str = "breslow"
    reference: Mapping[str, Label] = field(default_factory=dict, hash=False)
    categorical: Sequence[str] = ()
    id: str | None = None
    frailty: str | Frailty | None = None
    hazard: str = "cause-specific"
    censoring_by: str | None = None
    derived: Sequence[str] = ()
    labels: Mapping[Label, str] = field(default_factory=dict, hash=False)
    background: bool | None = None

    @classmethod
    def from_formula(cls, text: str, **arguments: object) -> "Model":
        """From a formula in R's notation, and any other arguments. docs/formulas.md describes it."""
        from bvcr.model.formula import formula_arguments

        return cls(**formula_arguments(text, arguments))

    def __post_init__(self) -> None:
        if not isinstance(self.reference, Mapping | None):
            raise ModelError(f"reference must map columns to levels, not be {self.reference!r}.")
        strata = tuple(column_name(name, "strata") for name in as_tuple(self.strata))
        settle(
            self,
            censored=plain_label(self.censored),
            causes=None
            if self.causes is None
            else tuple(plain_label(cause) for cause in as_tuple(self.causes)),
            varying=as_tuple(self.varying),
            fixed=as_tuple(self.fixed),
            strata=strata[0] if len(strata) == 1 else strata or None,
            reference={name: plain_label(level) for name, level in (self.reference or {}).items()},
            categorical=as_tuple(self.categorical),
            derived=tuple(column_name(name, "An item of derived") for name in as_tuple(self.derived)),
            labels=_as_labels(self.labels),
            background=plain(self.background),
        )
        self._check_arguments()
        self._check_terms()
        self._settle_derived()
        self._check_frailty()
        self._check_hazard()

    def _check_arguments(self) -> None:
        column_name(self.time, "time")
        column_name(self.event, "event")
        for argument in ("modifier", "start", "entry", "weights", "offset", "cluster", "id", "censoring_by"):
            if getattr(self, argument) is not None:
                column_name(getattr(self, argument), argument)
        one_of(self.ties, "ties method", ("breslow", "efron"))
        if not isinstance(self.background, bool | None):
            raise ModelError(
                f"background must be true, false or None for automatic, not {self.background!r}."
            )
        if self.time_spline is not None:
            check_spline(self.time_spline, "time_spline")
        check_spline(self.modifier_spline, "modifier_spline")
        if self.time == self.event:
            raise ModelError(f"time and event cannot both be {self.time!r}.")
        if not isinstance(self.censored, Label | None):
            raise ModelError(f"censored must be one value of the event column, not {self.censored!r}.")
        if self.causes is not None:
            if not self.causes or not all(isinstance(cause, Label) for cause in self.causes):
                raise ModelError(f"causes must list values of the event column, not be {self.causes!r}.")
            if len(set(self.causes)) < len(self.causes):
                raise ModelError(f"causes lists a value twice: {self.causes!r}.")

    def _check_terms(self) -> None:
        for argument, kinds in (("varying", (Varying,)), ("fixed", (Smooth, Interaction))):
            for term in getattr(self, argument):
                if not isinstance(term, kinds):
                    column_name(term, f"An item of {argument} that is not a {kinds[0].__name__}")
        varying = [term.column for term in varying_terms(self)]
        changing = [term.column for term in varying_smooths(self)]
        steady = [term for term in self.fixed if term not in varying_smooths(self)]
        for term in steady:
            if isinstance(term, Smooth) and term.column in changing:
                raise ModelError(f"vary(s({term.column})) contains s({term.column}). Keep one of them.")
        for argument, terms in (
            ("varying", [(each,) for each in varying]),
            ("fixed", list(map(columns_of, steady))),
            ("vary(s(…))", [(each,) for each in changing]),
        ):
            for columns, count in Counter(tuple(sorted(each)) for each in terms).items():
                if count > 1:
                    raise ModelError(f"{':'.join(columns)!r} is in {argument} more than once.")
                for name in {self.time, self.event} & set(columns):
                    raise ModelError(f"{name!r} is the outcome, so it cannot be in {argument}.")
        if self.modifier is not None and not varying:
            raise ModelError(f"The modifier {self.modifier!r} modifies nothing: name a column in varying.")
        covariates = [source_name(self, name) for name in covariate_columns(self)]
        for argument in ("reference", "categorical"):
            for name in getattr(self, argument):
                if name not in covariates:
                    raise ModelError(
                        f"{argument} names {name!r}, which is not in varying or fixed.{suggest(name, covariates)}"
                    )

    def _settle_derived(self) -> None:
        """Keep those that are used, and refuse what is no expression or is in the wrong place."""
        covariates, numbers = covariate_columns(self), [*axis_columns(self), self.offset]
        used = {*covariates, *numbers, self.event}
        settle(self, derived=tuple(name for name in dict.fromkeys(self.derived) if name in used))
        frailty = frailty_term(self)
        underived = {
            self.time,
            self.start,
            self.entry,
            self.weights,
            self.cluster,
            self.id,
            self.censoring_by,
            *strata_columns(self),
        }
        for name in self.derived:
            read = {column for column, _ in inputs(name)}
            if name in underived | read or (frailty and name == frailty.column):
                raise ModelError(
                    f"{name!r} is derived, so it can only be a term, a modifier, the offset or the event."
                )
            if is_factor(name) and name in (*numbers, self.event):
                raise ModelError(
                    f"{name!r} is categorical, so it cannot be a modifier, a smooth, the offset or the event."
                )
            for column in read & {self.time, self.event} if name in covariates else ():
                raise ModelError(f"{column!r} is the outcome, so it cannot be in {name!r}.")

    def _check_frailty(self) -> None:
        if (frailty := frailty_term(self)) is None:
            return
        uses = {
            "strata": strata_columns(self),
            "varying or fixed": [source_name(self, each) for each in covariate_columns(self)],
        }
        for argument, columns in (uses | {"time or event": [self.time, self.event]}).items():
            if frailty.column in columns:
                raise ModelError(
                    f"{frailty.column!r} cannot be both the frailty and in {argument}. Keep one."
                )

    def _check_hazard(self) -> None:
        one_of(self.hazard, "hazard", ("cause-specific", "subdistribution"))
        if not is_subdistribution(self):
            if self.censoring_by:
                raise ModelError(
                    "censoring_by is for hazard='subdistribution'. A cause-specific model needs none."
                )
        elif self.entry:
            raise ModelError(
                "hazard='subdistribution' does not work with entry, for late entry or start–stop rows: it needs every "
                "row followed from time 0, with values that still hold after a competing event."
            )
        elif self.frailty:
            raise ModelError("hazard='subdistribution' does not work with frailty. Use strata or cluster.")

    def fit(
        self,
        data: "Data",
        penalty: Smoothing = "auto",
        threads: int | None = None,
        progress: bool | None = None,
        client: "Client | None" = None,
        *,
        memory: int | str | None = None,
        scratch: PathName | None = None,
    ) -> "Fit":
        """Fit each cause to a path, glob, folder, `Source`, or polars, pandas or Arrow table."""
        from bvcr.estimation.driver import fit_model
        from bvcr.fit import Fit

        return Fit(fit_model(self, data, penalty, threads, progress, client, memory, scratch))


def _as_labels(labels: object) -> dict[str, str]:
    """With text for keys, as a model file has them."""
    if not isinstance(labels, Mapping | None):
        raise ModelError(f"labels must map columns or causes to text, not be {labels!r}.")
    for name, text in (labels or {}).items():
        if not isinstance(text, str) or not text.strip():
            raise ModelError(f"The label of {name!r} must be some text, not {text!r}.")
    return {str(plain_label(name)): text for name, text in (labels or {}).items()}


def varying_terms(model: Model) -> list[Varying]:
    """The varying terms, with bare names spelt out."""
    return [
        term
        if isinstance(term, Varying)
        else Varying(term, model.modifier, model.time_spline, model.modifier_spline)
        for term in model.varying
    ]


def varying_smooths(model: Model) -> list[Smooth]:
    """Those that change with time, as a formula's `vary(s(x))` does."""
    return [term for term in model.fixed if isinstance(term, Smooth) and term.time_spline]


def frailty_term(model: Model) -> Frailty | None:
    """With a bare name spelt out."""
    return model.frailty if isinstance(model.frailty, Frailty | None) else Frailty(model.frailty)


def covariate_columns(model: Model) -> list[str]:
    """The columns that enter as a number or as categories: the exposures, then the plain adjusters."""
    names = [term.column for term in varying_terms(model)]
    names += [name for term in model.fixed if not isinstance(term, Smooth) for name in columns_of(term)]
    return list(dict.fromkeys(names))


def columns_of(term: str | Smooth | Interaction) -> tuple[str, ...]:
    """Of an item of `fixed`."""
    if isinstance(term, Interaction):
        return tuple(term.columns)
    return (term.column if isinstance(term, Smooth) else term,)


def source_name(model: Model, name: str) -> str:
    """The column that a derived name only recodes, as `factor(stage)` does; or else the name itself."""
    if name in model.derived and is_factor(name) and (node := defined(name)).kind == "column":
        return str(node.value)
    return name


def columns_read(model: Model, name: str) -> set[str]:
    """The data's columns that a column, or a derived name, comes from."""
    return {column for column, _ in inputs(name)} if name in model.derived else {name}


def refuse_outcome_as_predictor(model: Model) -> None:
    """A `Model` itself allows these, since a saved fit may hold them."""
    for name in filter(None, [*axis_columns(model), model.offset]):
        for column in sorted(columns_read(model, name) & {model.time, *columns_read(model, model.event)}):
            place = "a modifier, a smooth or the offset" if name == column else f"in {name!r}"
            raise ModelError(
                f"{column!r} is the outcome, so it cannot be {place}. For an effect that changes with time, "
                "use vary(…); for a value that does, use start–stop rows."
            )


def axis_columns(model: Model) -> list[str]:
    """The columns that a spline is laid over: the modifiers, then the smooth adjusters."""
    names = [term.modifier for term in varying_terms(model) if term.modifier]
    return list(dict.fromkeys(names + [term.column for term in model.fixed if isinstance(term, Smooth)]))


def strata_columns(model: Model) -> list[str]:
    return list(as_tuple(model.strata))


def is_subdistribution(model: Model) -> bool:
    return model.hazard == "subdistribution"


def for_follow_up(model: Model) -> Model:
    """As the tasks see it that read no stratum, group or censoring group."""
    return replace(model, strata=None, frailty=None, hazard="cause-specific", censoring_by=None)


def has_sampling_weights(model: Model) -> bool:
    """With clusters, weights do not count rows, and no result may depend on their unit."""
    return bool(model.weights and model.cluster)
