"""`Model.fit`, from the data to the result."""

import os
import warnings
from contextlib import ExitStack, closing
from typing import Any

from bvcr.backends.choose import open_backend
from bvcr.data.clean import Columns
from bvcr.errors import FitWarning
from bvcr.estimation.causes import fit_causes
from bvcr.fit import Fit
from bvcr.model import Model, Smoothing, Source
from bvcr.model.smoothing import as_smoothing, fold_column
from bvcr.runtime.compiled import announcing_compilation
from bvcr.runtime.progress import Progress
from bvcr.runtime.threads import thread_pool


def fit_model(
    model: Model,
    data: Any,
    penalty: Smoothing,
    threads: int | None,
    progress: bool | None,
    client: Any,
    memory: int | str | None,
    scratch: str | os.PathLike[str] | None,
) -> Fit:
    penalty = as_smoothing(penalty)
    columns = Columns.to_fit(model, fold_column(penalty))
    path = data.path if isinstance(data, Source) else data
    with ExitStack() as stack:
        run = stack.enter_context(thread_pool(threads))
        bar = stack.enter_context(closing(Progress(progress)))
        if progress is not False:
            stack.enter_context(announcing_compilation())
        backend = stack.enter_context(open_backend(data, columns, run, client, memory, scratch))
        fitted = fit_causes(
            backend, penalty, os.fspath(path) if isinstance(path, str | os.PathLike) else None, bar
        )
    for note in fitted.notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    return Fit(fitted)
