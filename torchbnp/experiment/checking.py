"""The `check` command's choice between an outline and a whole plan."""

from typing import Any

from torchbnp.base.extensions import sources_of
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.outline import Groups, Outline


def checked(experiment: Experiment) -> "Outline | Groups[Any]":
    """Users' own code, and a run that may not fit in memory, are tried with their kernels."""
    if all(not sources_of(model) for model in (experiment.model, *experiment.other_models().values())):
        outline = Groups(experiment, Outline) if experiment.by else Outline(experiment)
        if outline.memory.is_far_below(experiment.memory_limit_gb):
            return outline
    from torchbnp.experiment.plan import plan_of

    return plan_of(experiment)
