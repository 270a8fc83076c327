"""Slow, plain formulas that share no code with the engine: SciPy's splines and explicit risk sets."""

import numpy as np
import polars as pl
from scipy.interpolate import BSpline

from bvcr.design.terms import SmoothTerm


def spline_matrix(basis, points):
    if basis is None:
        return np.ones((len(points), 1))
    knots = np.r_[[basis.lower] * (basis.degree + 1), basis.knots, [basis.upper] * (basis.degree + 1)]
    return BSpline.design_matrix(np.clip(points, basis.lower, basis.upper), knots, basis.degree).toarray()


class Direct:
    """One cause's likelihood, on the data's own scale and in the table's own row order."""

    def __init__(self, model, design, table, cause):
        def column(name, default):
            return (
                table[name].to_physical().cast(pl.Float64).to_numpy()
                if name
                else np.full(table.height, default)
            )

        self.efron = model.ties == "efron"
        self.time, self.entry = column(model.time, 0), column(model.entry, -np.inf)
        self.weight, self.offset = column(model.weights, 1.0), column(model.offset, 0.0)
        self.event = (table[model.event] == cause).to_numpy()
        self.stratum = np.zeros(table.height)
        if model.strata:
            self.stratum = table.select(pl.struct(model.strata).rank("dense")).to_series().to_numpy()
        self.size = design.size
        self.parts = []
        for term in design.terms:
            across = spline_matrix(term.modifier_basis, column(term.modifier, 0.0))
            if isinstance(term, SmoothTerm):
                across = across[:, 1:]
            elif term.level is not None:
                across = across * (table[term.column] == term.level).to_numpy()[:, None]
            else:
                shift = term.centre if term.modifier else 0.0  # which a background takes up
                across = across * (column(term.column, 0) - shift)[:, None]
            self.parts.append((across, term.time_basis))

    def rows_at(self, time, rows):
        """L_r(t)."""
        blocks = [np.kron(across[rows], spline_matrix(basis, [time])) for across, basis in self.parts]
        return np.hstack([np.empty((len(self.time[rows]), 0)), *blocks])

    def risk_sets(self, included=True):
        """Yield (time, rows at risk, which of them have the event)."""
        event = self.event & included
        for stratum, time in sorted(set(zip(self.stratum[event], self.time[event], strict=True))):
            rows = np.flatnonzero(
                (self.stratum == stratum) & (self.entry < time) & (time <= self.time) & included
            )
            yield time, rows, event[rows] & (self.time[rows] == time)

    def steps(self, eta, rows, tied):
        """Yield, for each of a time's events: its weight, log S_0, and each row's share of S_0."""
        count = tied.sum() if self.efron else 1
        for k in range(count):
            risk = self.weight[rows] * np.exp(eta - eta.max()) * (1 - tied * k / count)
            yield self.weight[rows][tied].sum() / count, np.log(risk.sum()) + eta.max(), risk / risk.sum()

    def evaluate(self, params, included=True):
        loglik, score, information = 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        for time, rows, tied in self.risk_sets(included):
            design = self.rows_at(time, rows)
            eta = design @ params + self.offset[rows]
            loglik += self.weight[rows][tied] @ eta[tied]
            score += self.weight[rows][tied] @ design[tied]
            for weight, log_sum, share in self.steps(eta, rows, tied):
                centred = design - share @ design
                loglik -= weight * log_sum
                score -= weight * share @ design
                information += weight * (centred.T * share) @ centred
        return loglik, score, information

    def residuals(self, params):
        """Martingale and score residuals, each times the row's weight."""
        martingale, score = self.weight * self.event, np.zeros((len(self.time), self.size))
        for time, rows, tied in self.risk_sets():
            design = self.rows_at(time, rows)
            steps = list(self.steps(design @ params + self.offset[rows], rows, tied))
            for weight, _, share in steps:
                martingale[rows] -= weight * share
                jump = self.weight[rows] * tied / len(steps) - weight * share
                score[rows] += jump[:, None] * (design - share @ design)
        return martingale, score


def differences(term):
    """First differences of the control points along time and along the modifier."""
    across, along = (np.eye(size) for size in term.shape)
    return np.kron(across, np.diff(along, axis=0)), np.kron(np.diff(across, axis=0), along)


def roughness(term):
    return [contrasts.T @ contrasts for contrasts in differences(term)]
