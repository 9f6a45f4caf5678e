"""When a band counts as covering a simulator's truth."""

import pandas as pd

NEGLIGIBLE_MISS = 0.001  # of a probability; no report prints so small a difference


def covered(rows: pd.DataFrame, are_probabilities: bool) -> pd.Series:
    slack = NEGLIGIBLE_MISS if are_probabilities else 0.0
    return rows["truth"].between(rows["lower"] - slack, rows["upper"] + slack)
