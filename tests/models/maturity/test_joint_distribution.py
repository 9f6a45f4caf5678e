"""The model's parts, as it builds them. `tests/regression` has each move on its own."""

import pytest

import torchbnp
from tests.fish import maturity_model, small_trawl
from tests.geweke import assert_no_host_read
from tests.inputs import bound

PRIORS = {"coefficient_sd": 1, "effect_sd": 0.7, "haul_sd": 1}
CASES = {
    "four levels": {"levels": [0, 1, 2, 3], "forecast": 1},
    "weights and a mixture": {"sampling_weight": "raising", "effects": "dirichlet"},
}


def rows():
    return small_trawl(hauls=2).sample(12, random_state=0)


@pytest.mark.parametrize("case", CASES)
def test_the_whole_sweep(case):
    model = maturity_model(priors=PRIORS, **CASES[case])
    # Its thousands of statistics would pass the limit by chance, so these are the scales and each part's first effects.
    result = torchbnp.testing.joint_distribution_test(
        model,
        rows(),
        chains=1500,
        rounds=5,
        statistics=lambda kernel, state: (
            {"log joint": kernel.log_joint(state)}
            | {f"{name} scales": own.parameters.hyper[:, 0] for name, own in state.items()}
            | {f"{name} effects": own.parameters.effects[:, :3] for name, own in state.items()}
        ),
    )
    assert result, result


def test_a_sweep_makes_no_host_read(rng, references):
    assert_no_host_read(bound(maturity_model(**CASES["weights and a mixture"]), rows()).kernel(), rng)
