"""A run's further fits: without some rows, of alternative models, and without the last years."""

import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import torch

from torchbnp.experiment.config import MAIN_MODEL, Experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.stage import Stage
from torchbnp.fisheries.retrospective import of_ogive, retrospective
from torchbnp.inference.team import Team
from torchbnp.modelling.comparison import compare
from torchbnp.modelling.fit import Fit
from torchbnp.modelling.judging import of_estimates, of_holdout
from torchbnp.modelling.problem import Problem
from torchbnp.reporting.results import Results, Tables


class Refits:
    def __init__(
        self,
        experiment: Experiment,
        holdout: tuple[Problem, Any] | None,
        others: dict[str, Problem],
        peels: list[Problem],
    ) -> None:
        self.experiment = experiment
        self._holdout: tuple[Problem, Callable[[Fit], Results]] | None = None
        if holdout:
            training, held = holdout
            # Cached, since the look that ends the refit has already scored it.
            self._holdout = training, lru_cache(1)(lambda fit: fit.score(held))
        self._others = others
        self._peels = peels
        self._peeled: list[Stage] = []
        self._held_out: Stage | None = None
        self._alternatives: dict[str, Stage] = {}

    def stages(self, folder: RunFolder, device: torch.device, team: Team, renew_budget: bool) -> list[Stage]:
        """Start each, or continue it from its checkpoint."""
        experiment, stage = self.experiment, partial(Stage, device=device, team=team, renew_budget=renew_budget)
        if experiment.holdout and self._holdout:
            training, score = self._holdout
            sampler, path = experiment.holdout.sampler(experiment.sampler), folder.checkpoint("holdout")
            self._held_out = stage(training, sampler, experiment.seed + 1, path, assess=partial(of_holdout, score))
        if experiment.alternatives:
            sampler = experiment.alternatives.sampler(experiment.sampler)
            for number, (name, problem) in enumerate(self._others.items(), 1):
                seed, path = experiment.seed + 1 + number, folder.checkpoint(f"alternative_{number}")
                self._alternatives[name] = stage(problem, sampler, seed, path, assess=of_estimates)
        self._peeled = [
            stage(
                problem,
                experiment.sampler,
                experiment.seed + number,
                folder.checkpoint(f"peel_{number}"),
                assess=of_ogive,
            )
            for number, problem in enumerate(self._peels, 1)
        ]
        return [*filter(None, [self._held_out]), *self._alternatives.values(), *self._peeled]

    def sample(self) -> None:
        if self._held_out:
            self._held_out.sample("hold-out refit: ", self.experiment.checkpoint_seconds)
        for name, stage in self._alternatives.items():
            stage.sample(f"{name}: ", self.experiment.checkpoint_seconds)
        for number, stage in enumerate(self._peeled, 1):
            stage.sample(f"retrospective, peel {number}: ", self.experiment.checkpoint_seconds)

    def results(self, main: Fit, tables: Tables) -> Results:
        """tables: the main fit's."""
        results = self._holdout[1](self._held_out.fit()) if self._holdout and self._held_out else Results()
        if self._alternatives:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "NOT CONVERGED")
                table = compare({MAIN_MODEL: main} | {name: stage.fit() for name, stage in self._alternatives.items()})
            others = table[table["run"] != MAIN_MODEL]
            doubts = [
                f"The alternative '{name}' has not converged, so do not rely on its LPML. Raise alternatives.effort, "
                "or the run's length or budget."
                for name in others.loc[~others["converged"], "run"]
            ]
            metrics = {f"lpml[{name}]": lpml for name, lpml in zip(others["run"], others["lpml"], strict=True)}
            results.add(Results({"comparison": table}, metrics, doubts))
        if self._peeled:
            fits = [stage.fit() for stage in self._peeled]
            results.add(retrospective(tables["ogive"], fits, self.experiment.interval))
        return results
