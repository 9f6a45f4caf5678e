"""The command on each real survey, from start to report, over `import torch`. Times are CPU seconds."""

import json
import statistics
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.startup import cpu_seconds
from benchmarks.surveys import real
from torchbnp.base.yaml_text import block_text

SHOWN_AGES = [1, 2, 3, 5, 8, 10, 12, 15]


def measure() -> dict[str, Any]:
    runs, imports = {}, []
    names = [name for name in real.settings() if real.problem_of(name)]
    if not names:
        return {"skipped": list(real.settings())}
    with tempfile.TemporaryDirectory() as folder:
        _run(names[0], Path(folder) / "warming")
        for name in names:
            imports.append(cpu_seconds("-c", "import torch"))
            runs[name] = _run(name, Path(folder) / name)
    import_torch = statistics.median(imports)
    ratios = {
        "converged_share": statistics.mean(run["converged"] for run in runs.values()),
        "slowest_vs_import_torch": max(run["seconds"] for run in runs.values()) / import_torch,
        "fastest_vs_import_torch": min(run["seconds"] for run in runs.values()) / import_torch,
    }
    skipped = [name for name in real.settings() if name not in names]
    return {"ratios": ratios, "import_torch_seconds": import_torch, "surveys": runs, "skipped": skipped}


def _run(name: str, out: Path) -> dict[str, Any]:
    experiment = out.with_suffix(".yaml")
    experiment.write_text(block_text(real.settings()[name]))
    seconds = cpu_seconds("-m", "torchbnp.run", str(experiment), "--out", str(out), "--device", "cpu")
    summary = json.loads((out / "summary.json").read_text())
    run, found = summary["run"], summary["convergence"]
    ogive = pd.read_csv(out / "tables" / "ogive.csv")
    surveyed = ogive[ogive.groupby("time")["count"].transform("sum") > 0]
    return {
        "fish": summary["data"]["observations"],
        "seconds": seconds,
        "sweeps": (run["warmup"] + run["draws"]) * run["thin"],
        "converged": found["converged"] and run["stopped_by"] == "converged" and summary["exports"]["converged"],
        "max_rhat": found["max_rhat"],
        "min_ess": found["min_ess"],
        "share_at_age": surveyed.groupby("age")["mean"].mean().filter(SHOWN_AGES).round(3).to_dict(),
    }
