"""What a run of a survey hands to the assessor: the exports, and which model they are from."""

from dataclasses import dataclass
from typing import Any

from torchbnp.base.errors import InputError
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.fisheries.exports import FILES, NotConverged, remove_exports
from torchbnp.fisheries.fit import SurveyFit
from torchbnp.fisheries.scoring import held_out_error
from torchbnp.modelling.fit import Fit
from torchbnp.posterior.bands import RHAT_LIMIT
from torchbnp.reporting.results import Results, Tables
from torchbnp.reporting.summary import Summary

NAMES = {"maturity": "the maturity model", "dynamic_ordinal": "dynamic ordinal regression"}
CLEAR_GAIN = 2  # standard errors of the held-out score
OF_RETROSPECTIVE = ("retrospective", "mohns_rho")


@dataclass(frozen=True)
class Outcome:
    """A finished run."""

    fit: Fit
    summary: Summary
    tables: Tables


def beside_maturity_model(first: Outcome, results: Results) -> Results:
    """What the report of dynamic ordinal regression shows of the maturity model that ran before it."""
    added = Results(
        warnings=[
            f"Of the maturity model: {each}" for each in first.summary["warnings"] if each not in results.warnings
        ]
    )
    added.tables = {name: first.tables[name] for name in OF_RETROSPECTIVE if name in first.tables}
    added.metrics = {name: value for name, value in first.summary["metrics"].items() if name == "mohns_rho"}
    if "ogive" in first.tables:
        added.tables["maturity_ogive"] = first.tables["ogive"]
    if "holdout" in results.tables:
        ours, theirs = results.tables["holdout"], first.tables["holdout"]
        gain = ours["binary_log_score"] - theirs["binary_log_score"]
        added.metrics |= {
            "mixture_holdout_score": float(ours["binary_log_score"].mean()),
            "maturity_holdout_score": float(theirs["binary_log_score"].mean()),
            "holdout_scores_difference_se": held_out_error(gain, ours.get("sampling_unit", ours.index)),
        }
    return added


def write_exports(experiment: Experiment, folder: RunFolder, own: Outcome, first: Outcome | None) -> dict[str, Any]:
    """Returns `exports` of the summary. first: the maturity model's run, if it came before."""
    chosen, why = _choice(own, first) if first else (own, "")
    kind = chosen.fit.model.kind
    facts = {"model": kind, "converged": False, "files": []}
    remove_exports(folder.exports)
    assert isinstance(chosen.fit, SurveyFit)
    try:
        exported = chosen.fit._exported(chosen.tables["ogive"], experiment.export_settings)
    except InputError as error:
        whose = "Neither model gives one. Of the maturity model, " if first and isinstance(error, NotConverged) else ""
        return facts | {
            "converged": not isinstance(error, NotConverged),
            "reason": f"No exports were written. {whose}{_sentence(str(error), not whose)}",
        }
    exported.write(folder.exports)
    reason = " ".join([f"The exports hold the ogive of {NAMES[kind]}{why}.", *exported.notes])
    return facts | {"converged": True, "files": list(FILES), "reason": reason}


def _choice(mixture: Outcome, maturity: Outcome) -> tuple[Outcome, str]:
    """The maturity model's ogive is the steadier, so the other must show that it is better."""
    if not _has_ogive(mixture):
        return maturity, ", since that of dynamic ordinal regression has not converged"
    if not _has_ogive(maturity):
        return mixture, ", since that of the maturity model has not converged"
    if maturity.fit.model.sampling_weight:
        return maturity, ", since it alone is weighted to the catch"
    metrics = mixture.summary["metrics"]
    if (error := metrics.get("holdout_scores_difference_se")) is None:
        return maturity, ". Both have converged, and without a hold-out nothing shows the other to be better"
    gain = metrics["mixture_holdout_score"] - metrics["maturity_holdout_score"]
    scores = f"its log score on held-out fish differs by {gain:+.3f}, with a standard error of {error:.3f}"
    if gain <= CLEAR_GAIN * error:
        return maturity, f". Dynamic ordinal regression has converged too, but is not clearly better: {scores}"
    if not all((each.summary["metrics"]["holdout_rhat"] or 2) <= RHAT_LIMIT for each in (mixture, maturity)):
        return maturity, ". Both have converged, but a hold-out refit has not, so their scores cannot decide"
    return mixture, f", which is clearly better than the maturity model: {scores}"


def _has_ogive(outcome: Outcome) -> bool:
    found = outcome.summary["convergence"]["tables"]["ogive"]
    return bool(found["converged"]) and found["max_rhat"] is not None


def _sentence(words: str, capital: bool) -> str:
    return f"{words[0].upper() if capital else words[0]}{words[1:]}."
