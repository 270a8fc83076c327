"""The data, model and penalty that the flags and the model file describe together."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from bvcr.cli.job import current_job
from bvcr.cli.parser import BACKGROUNDS, MODEL_COLUMNS, MODEL_LISTS, READING_OPTIONS
from bvcr.errors import ModelError
from bvcr.model import CrossValidation, Model, Penalty, Smoothing, Source
from bvcr.model.file import ModelFile, read_model_file, smoothing_from_dict
from bvcr.model.formula import formula_arguments
from bvcr.model.model import covariate_columns, frailty_term, source_name
from bvcr.model.plain import model_to_dict, smoothing_to_dict
from bvcr.reading import files


class Request:
    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        formula = getattr(arguments, "formula", None)
        self._file: ModelFile | None = read_model_file(arguments.model, formula) if arguments.model else None
        options = self._given(*(option.name for option in READING_OPTIONS))
        self.source = Source(arguments.data, **(self._file.read_options if self._file else {}) | options)
        self._job = current_job()
        if self._job.manifest:
            self._job.add_inputs(self.inputs())

    def inputs(self) -> list[Path]:
        """The files that no output may replace."""
        norm = getattr(self._arguments, "norm", None)
        sources = [self.source, *([replace(self.source, path=norm)] if norm else [])]
        return [
            *(file for each in sources for file in files(each)),
            *self._given("model", "fit", "compare").values(),
        ]

    def model(self) -> Model:
        model = self._with_labels_and_variance()
        self._job.model = model_to_dict(model)
        return model

    def _with_labels_and_variance(self) -> Model:
        model, variance = self._model(), self._arguments.frailty_variance
        model = replace(model, labels={**model.labels, **dict(self._arguments.labels or ())})
        if variance is None:
            return model
        if (frailty := frailty_term(model)) is None:
            raise ModelError("--frailty-variance is for a frailty: name its groups with --frailty.")
        return replace(model, frailty=replace(frailty, variance=variance))

    def _model(self) -> Model:
        flags, formula = self._model_flags(), self._arguments.formula
        arguments = (
            formula_arguments(formula, flags) if formula else flags
        )  # which refuses flags that it repeats
        if self._file is None:
            if not (arguments.get("time") and arguments.get("event")):
                raise ModelError(
                    "Name the outcome with --time and --event, or give --formula or a model file with --model."
                )
            return Model(**arguments)
        # The file's settings for a column lapse if the flags take that column out of the model.
        base = self._file.model
        cleared: dict[str, Any] = {"reference": {}, "categorical": ()}
        bare = replace(base, **flags | cleared)
        used = [source_name(bare, name) for name in covariate_columns(bare)]
        reference = {column: level for column, level in base.reference.items() if column in used}
        categorical = flags.get("categorical", [column for column in base.categorical if column in used])
        return replace(bare, reference=reference | flags.get("reference", {}), categorical=categorical)

    def penalty(self) -> Smoothing:
        penalty = self._penalty()
        self._job.penalty = smoothing_to_dict(penalty)
        return penalty

    def _penalty(self) -> Smoothing:
        penalty = self._file.penalty if self._file else "auto"
        if self._arguments.penalty is not None:
            asked = _parse_penalty(self._arguments.penalty)
            if isinstance(asked, CrossValidation) and isinstance(penalty, CrossValidation):
                asked = replace(penalty, method=asked.method)
            penalty = asked
        options = self._given("folds", "seed")
        if not options:
            return penalty
        if not isinstance(penalty, CrossValidation):
            raise ModelError("--folds and --seed are for cross-validation: add --penalty dr, fc, cfc or uc.")
        if options.get("folds", "").removeprefix("-").isdecimal():
            options["folds"] = int(options["folds"])
        return replace(penalty, **options)

    def _model_flags(self) -> dict[str, Any]:
        flags = {name: value or None for name, value in self._given(*MODEL_COLUMNS, *MODEL_LISTS).items()}
        flags |= self._given("ties", "censored", "hazard")
        if self._arguments.no_censoring:
            flags["censored"] = None
        if self._arguments.background:
            flags["background"] = BACKGROUNDS[self._arguments.background]
        if self._arguments.reference:
            flags["reference"] = dict(self._arguments.reference)
        return flags

    def _given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self._arguments, name, None) for name in names}
        return {name: value for name, value in values.items() if value is not None}


def _parse_penalty(text: str) -> Smoothing:
    if text.isalpha():
        return smoothing_from_dict(text)
    try:
        time, modifier = map(float, text.split(","))
    except ValueError:
        raise ModelError(
            f"--penalty takes a name, or two numbers for time and the modifier such as 0.2,0.5; not {text!r}."
        ) from None
    return Penalty(time, modifier)
