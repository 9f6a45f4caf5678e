"""A run that began under a default that has since been corrected goes on under it."""

import pytest

from tests.runs import ROOT
from torchbnp import InputError
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.folder import RunFolder

STORED = ROOT / "tests" / "stored" / "format_1"


@pytest.mark.parametrize(
    ("name", "key", "other"),
    [
        ("mean_constrained", "model.distribution.probability", "{a: 2, b: 3}"),
        ("probit_parametric", "model.priors", "{variance: 0.3}"),
        ("trend", "model.time_step", "2"),
    ],
)
def test_it_resumes_with_its_own_settings_and_refuses_others(name, key, other):
    folder = RunFolder(STORED / name)
    today = load_experiment(folder.config, assignments=[f"{key}={'proper' if 'priors' in key else 'null'}"])
    stored = load_experiment(folder.config)
    assert today.model != stored.model
    continued = folder.continued(today)
    assert continued.model == stored.model
    assert continued.data.ties == "heavy"
    with pytest.raises(InputError, match=key):
        folder.continued(load_experiment(folder.config, assignments=[f"{key}={other}"]))
