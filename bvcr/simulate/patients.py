"""Simulated dialysis patients: who they are, where they are treated, and their adjusters."""

import numpy as np
import polars as pl

from bvcr.simulate.workload import Piece

PATIENTS_PER_ROW = 222_154 / 436_745
AWAY_SHARE = 0.08  # of repeat stays, those at a facility drawn afresh
STATES = 52

# Lowest, mean and highest value of a beta distribution, and log hazard ratio per unit.
MEASURES = {
    "age": (18.0, 63.0, 100.0, 0.008),
    "bmi": (15.0, 29.0, 60.0, -0.006),
    "years_on_dialysis": (0.0, 4.5, 30.0, 0.01),
    "albumin": (1.5, 3.6, 5.0, -0.2),
}

# Share and log hazard ratio of each level. The first level is the reference.
CATEGORIES = {
    "sex": {"Female": (0.46, 0.0), "Male": (0.54, -0.04)},
    "race": {
        "White": (0.56, 0.0),
        "Black": (0.36, -0.03),
        "Asian": (0.045, -0.1),
        "Native American": (0.015, -0.05),
        "Other": (0.02, 0.0),
    },
}

# Prevalence and log hazard ratio.
FLAGS = {
    "diabetes": (0.60, 0.06),
    "heart_failure": (0.52, 0.14),
    "medicaid": (0.45, 0.05),
    "coronary_disease": (0.40, 0.08),
    "arrhythmia": (0.32, 0.10),
    "peripheral_vascular_disease": (0.28, 0.09),
    "copd": (0.25, 0.12),
    "catheter_access": (0.22, 0.15),
    "depression": (0.19, 0.06),
    "hispanic": (0.16, -0.06),
    "nursing_home": (0.14, 0.18),
    "malnutrition": (0.12, 0.16),
    "stroke": (0.11, 0.05),
    "peritoneal_dialysis": (0.09, 0.03),
    "coagulopathy": (0.08, 0.10),
    "dementia": (0.07, 0.08),
    "cancer": (0.06, 0.12),
    "seizures": (0.055, 0.10),
    "amputation": (0.05, 0.04),
    "pressure_ulcer": (0.045, 0.17),
    "cirrhosis": (0.04, 0.22),
    "failed_transplant": (0.035, 0.0),
    "drug_dependence": (0.03, 0.25),
    "alcohol_dependence": (0.025, 0.11),
    "rheumatic_disease": (0.02, 0.05),
    "paralysis": (0.015, 0.07),
    "hiv": (0.012, 0.09),
    "metastatic_cancer": (0.009, 0.30),
    "pancreatitis": (0.006, 0.20),
    "sickle_cell": (0.004, 0.28),
    "ventilator_dependence": (0.002, 0.35),
}

ADJUSTERS = [*MEASURES, *CATEGORIES, *FLAGS]
REFERENCE = {column: next(iter(levels)) for column, levels in CATEGORIES.items()}
EFFECTS = {
    **{column: effect for column, (*_, effect) in MEASURES.items()},
    **{
        f"{column}[{level}]": effect
        for column, levels in CATEGORIES.items()
        for level, (_, effect) in list(levels.items())[1:]
    },
    **{column: effect for column, (_, effect) in FLAGS.items()},
}


def draw_adjusters(random: np.random.Generator, patients: int) -> tuple[pl.DataFrame, np.ndarray]:
    """One row a patient, and each patient's sum of adjusters times `EFFECTS`, less its expectation."""
    columns: dict[str, np.ndarray | pl.Series] = {}
    severity = np.zeros(patients)
    for column, (lowest, mean, highest, effect) in MEASURES.items():
        span = highest - lowest
        position = random.beta(8 * (mean - lowest) / span, 8 * (highest - mean) / span, patients)
        columns[column] = values = (lowest + span * position).round(1)
        severity += effect * (values - mean)
    for column, levels in CATEGORIES.items():
        shares, effects = np.array(list(levels.values())).T
        level = random.choice(len(levels), patients, p=shares)
        columns[column] = pl.Series(list(levels)).gather(level)
        severity += effects[level] - shares @ effects
    for column, (prevalence, effect) in FLAGS.items():
        columns[column] = flags = (random.random(patients) < prevalence).astype(np.int8)
        severity += effect * (flags - prevalence)
    return pl.DataFrame(columns), severity


def draw_stays(random: np.random.Generator, rows: int, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's patient and facility, in random order. `sizes` are the facilities' relative sizes.

    Every patient has a stay, and every facility has a patient while there are enough.
    """
    patients = max(1, round(rows * PATIENTS_PER_ROW))
    proneness = random.standard_exponential(patients)
    repeats = random.multinomial(rows - patients, proneness / proneness.sum())
    patient = np.concatenate([np.arange(patients), np.repeat(np.arange(patients), repeats)])
    shares = sizes / sizes.sum()
    home = random.choice(len(sizes), patients, p=shares)
    home[: len(sizes)] = np.arange(min(patients, len(sizes)))
    facility = home[patient]
    away = patients + np.flatnonzero(random.random(rows - patients) < AWAY_SHARE)
    facility[away] = random.choice(len(sizes), len(away), p=shares)
    order = random.permutation(rows)
    return patient[order], facility[order]


def identifiers(piece: Piece, patient: np.ndarray, facility: np.ndarray) -> dict[str, pl.Series]:
    """IDs as text. A facility's is a two-digit state and four digits; no patient is in two pieces."""
    provider = (facility % STATES + 1) * 10_000 + 2_500 + facility // STATES
    return {
        "facility": pl.Series(provider).cast(pl.String).str.zfill(6),
        "patient": "P" + pl.Series(piece.first + patient).cast(pl.String).str.zfill(10),
    }
