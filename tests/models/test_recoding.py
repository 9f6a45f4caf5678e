"""No model's fit depends on how the user coded the data. The data are simulated."""

import numpy as np
import pandas as pd
import pytest

import torchbnp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = 96
TERMS = "zone * x + I(x^2)"
ZONES = {"east": "z", "north": "m", "west": "a"}  # which reverses their order, and so changes the reference level

# Each model, with the columns whose density it gives. A change of their units changes that density by a constant.
MODELS = {
    "mixture": (torchbnp.Mixture(columns={"y": "continuous", "x": "continuous", "zone": "nominal"}), ["x", "y"]),
    "grouped_mixture": (torchbnp.Mixture(columns=["y"], group="zone"), ["y"]),
    "mean_constrained": (torchbnp.MeanConstrainedMixture(columns=["y"]), ["y"]),
    "probit": (torchbnp.ProbitRegression(outcomes=["present"], formula=TERMS), []),
    "probit_mixture": (torchbnp.ProbitRegression(outcomes=["present"], formula=TERMS, weights="dirichlet"), []),
    "mixed": (torchbnp.LinearMixedModel(response="y", subject="id", fixed=TERMS, random="x"), ["y"]),
    "multilevel": (torchbnp.LinearMixedModel(formula=f"y ~ {TERMS} + (x | id) + (1 | site)"), ["y"]),
    "binary_multilevel": (
        torchbnp.LinearMixedModel(formula=f"present ~ {TERMS} + (x | id)", response_type="binary"),
        [],
    ),
    "density_regression": (torchbnp.DensityRegression(response="y", formula=TERMS, truncation=5), ["y"]),
    "trend": (torchbnp.TrendModel(time="t", response="y", truncation=5), ["y"]),
    "regimes": (torchbnp.MarkovSwitchingRegression(time="t", response="y", covariates=["x"], truncation=5), ["x", "y"]),
    "curves": (torchbnp.HierarchicalCurves(response="y", subject="id", position="place", formula="zone * w"), ["y"]),
    "dynamic_ordinal": (
        torchbnp.DynamicOrdinalRegression(
            time="year", response="present", covariates={"x": "continuous"}, truncation=5
        ),
        ["x"],
    ),
    "maturity": (
        torchbnp.MaturityOgive(time="year", response="present", covariates={"x": "continuous"}, sampling_unit="id"),
        [],
    ),
}
every_model = pytest.mark.parametrize(("model", "described"), MODELS.values(), ids=MODELS)


def simulated(rng):
    row = np.arange(ROWS)
    subject, x = row // 4, rng.normal(size=ROWS)
    zone = subject % 3
    signal = 0.5 * zone + (0.5 + 0.3 * zone) * x + 0.5 * rng.normal(size=ROWS // 4)[subject]
    return pd.DataFrame(
        {
            "t": row,
            "year": 2000 + subject // 6,
            "id": [f"subject {each}" for each in subject],
            "site": [f"site {each}" for each in row % 7],
            "zone": np.array(list(ZONES))[zone],
            "place": row % 4 + 1.0,
            "w": rng.normal(size=ROWS // 4)[subject],
            "x": x,
            "y": signal + rng.normal(size=ROWS),
            "present": (signal + 1.5 * rng.normal(size=ROWS) > 0.5).astype(int),
        }
    )


def in_other_units(frame, rng):
    """The frame with each measurement shifted and scaled, the factors of that scaling, and where each zero now lies."""
    units = {name: 10 ** rng.uniform(-2, 2) for name in ["x", "y", "w", "place"]}
    zeros = {name: unit * rng.uniform(100, 2000) for name, unit in units.items()}
    moved = {name: units[name] * frame[name] + zeros[name] for name in units}
    return frame.assign(**moved, year=frame["year"] - 1000, t=frame["t"] + 500), units, zeros


def log_densities(model, frame, **sampler):
    return model.fit(frame, thin=1, seed=1, progress=False, **sampler).pointwise()["log_density"].sort_index()


def change_by_units(model, described, seed):
    """With the same random numbers, so any change beyond rounding comes from the priors or the start."""
    rng, brief = np.random.default_rng(seed), {"chains": 2, "warmup": 4, "draws": 12}
    frame = simulated(rng)
    recoded, units, zeros = in_other_units(frame, rng)
    before = log_densities(model, frame, **brief)
    if model.kind == "mean_constrained":  # whose known mean, 0 by default, is in the user's units
        model = torchbnp.MeanConstrainedMixture(columns=["y"], mean={"y": zeros["y"]})
    log_jacobian = sum(np.log(units[name]) for name in described)
    return (log_densities(model, recoded, **brief) + log_jacobian - before).abs().max()


@every_model
@pytest.mark.parametrize("seed", range(2))
def test_no_shift_or_unit_alters_a_fit(model, described, seed):
    assert change_by_units(model, described, seed) < 1e-3


def test_the_comparison_notices_priors_that_depend_on_the_zero():
    model = torchbnp.ProbitRegression(outcomes=["present"], formula=TERMS, standardise="separate")
    assert change_by_units(model, [], seed=0) > 0.1


@every_model
def test_no_order_of_rows_or_names_of_levels_alter_a_fit(model, described):
    """The random numbers now fall differently, so the fits agree only up to Monte Carlo error."""
    rng, sampler = np.random.default_rng(0), {"chains": 4, "warmup": 200, "draws": 300}
    if model is MODELS["probit_mixture"][0]:  # where two short runs on the same data differ by 0.07
        sampler |= {"warmup": 1000, "draws": 2000}
    frame = simulated(rng)
    renamed = {
        "zone": frame["zone"].map(ZONES),
        "id": frame["id"].str[::-1],
        "site": frame["site"].str[::-1],
    }
    recoded = frame.assign(**renamed).iloc[rng.permutation(ROWS)]
    change = log_densities(model, recoded, **sampler) - log_densities(model, frame, **sampler)
    assert change.notna().all()
    assert change.abs().mean() < 0.05
