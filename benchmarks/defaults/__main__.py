"""Fit real data sets at default settings, and set each beside its classical answer. Needs the `benchmarks` extra."""

import argparse
import json
import sys
import time
import warnings
from typing import Any

import pandas as pd

from benchmarks.defaults.classical import RULES
from benchmarks.defaults.sets import SETS
from benchmarks.timing import run_benchmark
from torchbnp import InputError
from torchbnp.base.errors import SamplingError

ALARMS = {"poor_fits": "POOR FIT", "held_by_the_prior": "HELD BY THE PRIOR"}


def measure_set(name: str) -> dict[str, Any]:
    model, outcome = SETS[name].model, dict[str, Any]()

    def fitted(frame: pd.DataFrame) -> Any:
        started = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = model.fit(frame, progress=False)
        said = [str(each.message) for each in caught if each.category is UserWarning]
        converged = not any(message.startswith("NOT CONVERGED") for message in said)
        outcome.update(rows=len(frame), seconds=round(time.perf_counter() - started), converged=converged, said=said)
        return fit

    try:
        figures = RULES[SETS[name].rule or model.kind](model, SETS[name].load(), fitted)
    except (InputError, SamplingError) as error:
        return {"kind": model.kind, "converged": False, "agrees": False, "said": [str(error)]}
    values = {key: round(float(figure.value), 3) for key, figure in figures.items()}
    return {"kind": model.kind, **outcome, "agrees": all(each.agrees for each in figures.values()), "figures": values}


def measure(only: list[str] | None) -> dict[str, Any]:
    found = {}
    for name in only or SETS:
        found[name] = measure_set(name)
        print(name, json.dumps(found[name]), file=sys.stderr, flush=True)
    table = pd.DataFrame(found.values())
    ratios = {
        "sets": len(table),
        "converged_share": table["converged"].mean(),
        "agree_share": table["agrees"].mean(),
        "wrong_and_converged": int((table["converged"] & ~table["agrees"]).sum()),
    }
    alarms = {key: [name for name in found if _raises(found[name], start)] for key, start in ALARMS.items()}
    return {"results": found, "alarms": alarms, "ratios": ratios | {key: len(sets) for key, sets in alarms.items()}}


def _raises(result: dict[str, Any], alarm: str) -> bool:
    return any(message.startswith(alarm) for message in result["said"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SETS, metavar="SET", help="fit these alone")
    run_benchmark(measure, parser)
