"""Simulated counts of patients' visits, at clinics of two kinds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its slow submodules load on first use

from torchbnp.data.reading.table import Table

RATE_RATIO = 0.7  # of the treated
BUSY_SHARE, GAP, WITHIN_SD = 0.4, 1.4, 0.12  # of the clinics' effects on the log rate
MODES = GAP * np.array([-BUSY_SHARE, 1 - BUSY_SHARE])
WHOLE_SD = float(np.sqrt(WITHIN_SD**2 + BUSY_SHARE * (1 - BUSY_SHARE) * GAP**2))


def log_rate(age: np.ndarray) -> np.ndarray:
    """For a year without treatment. The young and the old come most."""
    return 1.2 + 0.6 * ((age - 45) / 30) ** 2


def simulate(seed: int, clinics: int = 150, patients: int = 4, has_two_kinds: bool = True) -> Table:
    """Without two kinds the effects are normal, with the same sd."""
    rng = np.random.default_rng(seed)
    effects = MODES[(rng.random(clinics) < BUSY_SHARE).astype(int)] + rng.normal(0, WITHIN_SD, clinics)
    effects = effects if has_two_kinds else rng.normal(0, WHOLE_SD, clinics)
    clinic = np.repeat(np.arange(clinics), patients)
    age = rng.integers(18, 86, len(clinic))
    years = rng.uniform(0.5, 2, len(clinic)).round(2)
    is_treated = rng.random(len(clinic)) < 0.5
    expected = years * np.exp(log_rate(age) + effects[clinic]) * RATE_RATIO**is_treated
    columns = {
        "clinic": clinic + 1,
        "age": age,
        "treatment": np.where(is_treated, "treated", "control"),
        "years": years,
    }
    frame = pd.DataFrame(columns | {"visits": rng.poisson(expected)})
    return Table(frame, f"simulated visits (seed {seed})", simulated=True)


def add_truth(data: Table, model: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    formula = str(model.get("formula")).replace(" ", "")
    if not (formula.startswith("visits~") and formula.endswith("+treatment+offset(log(years))+(1|clinic)")):
        return {}
    if "ratios" in tables:
        tables["ratios"]["truth"] = tables["ratios"]["term"].map({"treatment[T.treated]": RATE_RATIO})
    if "density" in tables and model.get("family") != "gaussian":
        heights = scipy.stats.norm.pdf(tables["density"]["value"].to_numpy()[:, None], MODES, WITHIN_SD)
        tables["density"]["truth"] = heights @ [1 - BUSY_SHARE, BUSY_SHARE]
    return {}
