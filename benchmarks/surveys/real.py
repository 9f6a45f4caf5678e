"""The real surveys, as an assessor would describe them."""

import os
from pathlib import Path
from typing import Any

import torch

from torchbnp.base.errors import InputError
from torchbnp.experiment.config import Experiment
from torchbnp.experiment.sources import load_table
from torchbnp.inference.settings import Sampler
from torchbnp.modelling.fitting import fit_quietly
from torchbnp.modelling.problem import bind

WITH_MANY_YEARS = ("hake", "perch", "whiting")


def _file(name: str) -> str:
    return str(Path(os.environ.get("TORCHBNP_DATA", ".")).resolve() / "as_saved" / name)


def _model(time: str, response: str, age: str, length: str, **others: Any) -> dict[str, Any]:
    covariates = {age: "years", length: "continuous"}
    return {"kind": "maturity", "time": time, "response": response, "covariates": covariates, **others}


def _walleye(region: int) -> dict[str, Any]:
    data = {"path": _file("walleye_2014.csv"), "where": {"loc": region}}
    return {"data": data, "model": _model("year", "mat", "age", "tl", levels=["immature", "mature"])}


def _datras(species: int) -> dict[str, Any]:
    data = {"path": _file("datras_2009.zip"), "where": {"SpecCode": species}}
    sampling = {"count": "Count", "sampling_unit": "Haul", "sampling_weight": "Raising"}
    return {"data": data, "model": _model("Year", "Mature", "Age", "LengthCm", **sampling)}


def settings() -> dict[str, dict[str, Any]]:
    perch_levels = {"immature": [1, 2], "pre-spawning": [3, 4, 5], "post-spawning": [6, 7]}
    whiting = {"levels": {"immature": [1, 61], "mature": [2, 3, 4, 62, 63, 64]}, "count": "NoAtALK"}
    return {
        "hake": {
            "data": {"dataset": "hake"},
            "model": _model("year", "maturity", "age", "length", sampling_unit="haul"),
        },
        "perch": {
            "data": {"dataset": "ocean_perch"},
            "model": _model("year", "maturity", "age", "length", sampling_unit="haul", levels=perch_levels),
        },
        "whiting": {
            "data": {"path": _file("whiting_hauls.csv"), "missing": [-9]},
            "model": _model("Year", "Maturity", "Age", "LngtClass", sampling_unit=["Ship", "HaulNo"], **whiting),
        },
        "walleye_1": _walleye(1),
        "walleye_2": _walleye(2),
        "datras_whiting": _datras(164758),
        "datras_haddock": _datras(164744),
        "datras_cod": _datras(164712),
    }


def problem_of(name: str, **changes: Any) -> Any:
    """None if its data are not at hand. changes: of the model's settings."""
    given = settings()[name]
    experiment = Experiment(**given | {"model": given["model"] | changes})
    try:
        table = load_table(experiment)
    except InputError:
        return None
    return bind(experiment.model, table)


def fitted(problem: Any, seed: int = 1, **sampler: Any) -> Any:
    return fit_quietly(problem, Sampler(**sampler), seed, torch.device("cpu"))
