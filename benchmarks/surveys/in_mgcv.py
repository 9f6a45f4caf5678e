"""The log score on held-out hauls, beside that of R's mgcv: the mean log probability of being mature or not."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.surveys import real
from torchbnp.fisheries.scoring import held_out_error

SHARE = 0.5  # of the hauls
# Smooths of log age and log length, and a random level and length slope for each year.
SCRIPT = """
suppressMessages(library(mgcv))
path <- commandArgs(TRUE)[1]
fish <- transform(read.csv(path), year = factor(year), x = log(age + 0.5), z = as.numeric(scale(log(length))))
knots <- min(10, length(unique(fish$x[fish$held == 0])) - 1)
fit <- gam(mature ~ s(x, k = knots) + s(z) + s(year, bs = "re") + s(year, z, bs = "re"), binomial,
           fish[fish$held == 0, ], method = "REML", drop.unused.levels = FALSE)
cat(predict(fit, fish[fish$held == 1, ], type = "response"), sep = "\\n")
"""


def measure() -> dict[str, Any]:
    if not shutil.which("Rscript"):
        return {"skipped": "it needs R, with mgcv"}
    found = {name: _scores(problem) for name in real.WITH_MANY_YEARS if (problem := real.problem_of(name))}
    least = [each["gain"] / each["gain_se"] for each in found.values()]
    return {"ratios": {"least_gain_over_mgcv_in_ses": min(least)} if least else {}, **found}


def _scores(problem: Any) -> dict[str, float]:
    training, held = problem.keeping(~np.isnan(problem.data.recorded).any(1)).hold_out(SHARE, seed=1)
    ours = real.fitted(training).score(held).tables["holdout"]["binary_log_score"].to_numpy()
    frames = [
        pd.DataFrame(rows.recorded, columns=["age", "length", "mature"]).assign(year=rows.period, held=is_held)
        for is_held, rows in enumerate([training.data, held])
    ]
    with tempfile.TemporaryDirectory() as folder:
        fish, script = Path(folder) / "fish.csv", Path(folder) / "fit.R"
        pd.concat(frames).assign(mature=lambda rows: rows["mature"].clip(upper=1)).to_csv(fish, index=False)
        script.write_text(SCRIPT)
        printed = subprocess.run(["Rscript", script, fish], check=True, capture_output=True, text=True).stdout
    chances = np.array(printed.split(), float)
    theirs = np.log(np.where(held.recorded[:, -1] > 0, chances, 1 - chances))
    error = held_out_error(ours - theirs, held.units())
    return {"torchbnp": ours.mean(), "mgcv": theirs.mean(), "gain": (ours - theirs).mean(), "gain_se": error}
