"""Defaults that have been corrected since a release. A run that began under them goes on under them."""

from collections.abc import Mapping
from typing import Any

from torchbnp.base.options import flatten_settings
from torchbnp.experiment.config import Experiment
from torchbnp.zero_mean.settings import default_probability

_FORMAT_1 = {
    "model.priors.intercept": 0.5, "model.priors.coefficient_sd": 1, "model.priors.variance": 0.04,
    "model.time_step": 1, "model.effects.probability.b": 2, "model.distribution.probability.b": 2,
}  # fmt: skip


def with_earlier_defaults(experiment: Experiment, stored: Experiment) -> Experiment:
    """The stored model, if the experiment's differs from it only by standing at today's defaults."""
    if stored.data.ties and not experiment.data.ties:
        experiment = with_ties(experiment, stored.data.ties)
    model = experiment.model
    if model.kind == stored.model.kind:
        left_open = [key for key in model.before_correction if key not in model.model_fields_set]
        kept = model.model_copy(update={key: getattr(stored.model, key) for key in left_open})
        experiment = experiment.model_copy(update={"model": kept})
    before, now = (flatten_settings({"model": each.to_settings()["model"]}) for each in (stored, experiment))
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if all(key in _FORMAT_1 and before.get(key) == _FORMAT_1[key] and _is_default(key, now) for key in changed):
        return experiment.model_copy(update={"model": stored.model})
    return experiment


def with_ties(experiment: Experiment, rule: str) -> Experiment:
    return experiment.model_copy(update={"data": experiment.data.model_copy(update={"ties": rule})})


def _is_default(key: str, settings: Mapping[str, Any]) -> bool:
    if key not in settings or not key.endswith("probability.b"):
        return key not in settings
    return bool(settings[key] == default_probability(settings[key.replace("probability.b", "components")]).b)
