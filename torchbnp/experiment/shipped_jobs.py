"""The shipped experiments as a means to run the models' kernels, to check them or to compile them ahead."""

import warnings

from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.examples import shipped
from torchbnp.experiment.sources import load_table
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import fit_quietly
from torchbnp.modelling.placement import CPU
from torchbnp.modelling.problem import Problem, bind

# Between them these have every model but the mean-constrained mixture. Their data need no download.
MAIN_JOB = "rockfish"
OTHER_JOBS = (
    "trawl_survey", "galaxy", "lakes", "mixed_types", "grouped_mixture", "finite_mixture", "regimes", "drinking",
    "drinking_parametric", "mixed_simulated", "nested_mixed", "visits", "nile", "hearing", "dependent_weights",
)  # fmt: skip


def problem_of(name: str) -> Problem:
    experiment = load_experiment(shipped()[name])
    return bind(experiment.model, load_table(experiment))


def compile_job(name: str) -> None:
    """For the CPU, by a short fit and its tables."""
    with warnings.catch_warnings(action="ignore"):
        fit_quietly(problem_of(name), Sampler(warmup=4, draws=16, thin=1), 0, CPU).summary()
