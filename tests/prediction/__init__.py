# Direct sums need cohorts so small that their surfaces have gaps and their starts are thin.
FEW_ROWS = "ignore:Risks rest on:bvcr.FitWarning"
