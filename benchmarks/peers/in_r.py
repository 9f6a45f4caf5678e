"""bayesm and JAGS, through Rscript."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.peers.cases import SHRINKAGE, TRUNCATION, Case, Run


def sample(sampler: str, case: Case, chains: int, warmup: int, draws: int, thin: int) -> Run:
    settings = (case.df, case.scale, SHRINKAGE, TRUNCATION, chains, warmup, draws, thin)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "values.csv", case.values, delimiter=",")
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), sampler, name, *map(str, settings)]
        subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
        labels = np.fromfile(folder / "labels.bin", np.int32).reshape(chains, draws, -1)
        return Run(labels, chains * (warmup + draws) * thin, *np.loadtxt(folder / "seconds.txt").tolist())
