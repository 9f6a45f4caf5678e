"""The test by halves: fit alternate hauls of each year apart, and divide the ogives' differences by their sds.

Honest bands give a root mean square near 1, or lower where a model smooths.
"""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.surveys import real

FEWEST_FISH, MATURING = 5, (0.05, 0.95)
PAPER_MINUTES = 2.5  # for each half, in which it does not converge


def of_maturity_model() -> dict[str, Any]:
    problems = {name: problem for name in real.WITH_MANY_YEARS if (problem := real.problem_of(name))}
    found = {name: _compared(problem) for name, problem in problems.items()}
    return {"ratios": {"halves_z": max(each["z"] for each in found.values())} if found else {}, **found}


def of_the_papers_model() -> dict[str, Any]:
    problem = real.problem_of("perch", kind="dynamic_ordinal")
    if not problem:
        return {"skipped": "perch"}
    found = _compared(problem, max_minutes=PAPER_MINUTES)
    return {"ratios": {"paper_halves_z": found["z"]}, "perch": found}


def _compared(problem: Any, **sampler: Any) -> dict[str, Any]:
    survey = problem.data
    is_odd = pd.Series(survey.units()).groupby(survey.period).rank(method="dense").to_numpy() % 2 == 1
    fits = [real.fitted(problem.keeping(rows), seed, **sampler) for seed, rows in enumerate([is_odd, ~is_odd], 1)]
    one, other = (fit.ogive().set_index(["time", "age"]) for fit in fits)
    one, other = one.align(other, "inner", axis=0)
    kept = (np.minimum(one["count"], other["count"]) >= FEWEST_FISH) & ((one["mean"] + other["mean"]) / 2).between(
        *MATURING
    )
    gap, sd = (one["mean"] - other["mean"])[kept], np.hypot(one["sd"], other["sd"])[kept]
    return {
        "z": float(np.sqrt(np.square(gap / sd).mean())),
        "root_mean_square_difference": float(np.sqrt(np.square(gap).mean())),
        "cells": int(kept.sum()),
        "ogive_max_rhat": max(float(each["rhat"][kept].max()) for each in (one, other)),
    }
