"""A simulated cohort in which age matters early and not late, whatever the exposure."""

import numpy as np
import polars as pl

from bvcr import Model
from tests.helpers.results import quiet_fit


def aging(rows=2_000, seed=0, exposed=0.5, strength=1.0, effect=0.0):
    """In whole days. `coin` multiplies the hazard by exp(effect), and `level` and `arm` do nothing."""
    rng = np.random.default_rng(seed)
    age, coin = rng.integers(40, 90, rows), rng.random(rows) < exposed
    days = np.arange(1, 21)
    log_ratio = strength * np.outer((age - 65) / 25, 1.2 - days / 12) + effect * coin[:, None]
    struck = rng.random((rows, len(days))) < 0.03 * np.exp(log_ratio)
    table = {
        "t": np.where(struck.any(axis=1), struck.argmax(axis=1) + 1, 20),
        "e": struck.any(axis=1).astype(int),
    }
    table |= {"age": age, "coin": coin.astype(int), "level": rng.normal(2_000, 3, rows)}
    table |= {
        "arm": rng.choice(["a", "b", "c"], rows),
        "site": rng.integers(0, 20, rows),
        "id": np.arange(rows),
    }
    return pl.DataFrame(table)


def fit_terms(terms, table, penalty="auto", **more):
    return quiet_fit(Model.from_formula(f"Surv(t, e) ~ {terms}", **more), table, penalty)


def background_edf(fit):
    return fit.statistics()["background_edf"][0]
