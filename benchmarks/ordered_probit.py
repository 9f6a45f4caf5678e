"""Compare an ocean perch run's hold-out log score with an ordered probit's, on the same fish."""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.miscmodels.ordinal_model import OrderedModel

from torchbnp.data.examples.datasets import ocean_perch
from torchbnp.fisheries.scoring import held_out_error


def compare(held: pd.DataFrame) -> dict[str, float]:
    """The probit has log age, length, and a level for each year."""
    fish = ocean_perch().frame
    levels = np.digitize(fish["maturity"], [3, 6])
    years = fish["year"].to_numpy()[:, None] == np.unique(fish["year"])[1:]
    design = np.c_[np.log(fish["age"] + 0.5), fish["length"] / 100, years]
    kept = ~fish.index.isin(held["row"])
    fitted = OrderedModel(levels[kept], design[kept], distr="probit").fit(method="bfgs", maxiter=500, disp=False)
    if not fitted.mle_retvals["converged"]:
        raise RuntimeError("the ordered probit did not converge")
    rival = np.log(fitted.predict(design[held["row"]])[np.arange(len(held)), levels[held["row"]]])
    gain = held["log_score"] - rival
    error = held_out_error(gain, held["sampling_unit"]) if "sampling_unit" in held else gain.sem()
    return {"torchbnp": held["log_score"].mean(), "probit": rival.mean(), "gain": gain.mean(), "gain_se": error}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the folder of a run of experiments/ocean_perch.yaml")
    print(json.dumps(compare(pd.read_csv(parser.parse_args().run / "tables" / "holdout.csv")), indent=2))
