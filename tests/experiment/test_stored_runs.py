"""Runs stored by earlier releases. Their tables and figures are left out, since nothing reads those back."""

import shutil

import pytest
import xarray as xr

import torchbnp
from tests.runs import ROOT, summary_of
from torchbnp.experiment.config import load_experiment
from torchbnp.experiment.folder import RunFolder
from torchbnp.experiment.sources import load_table
from torchbnp.experiment.stage import Stage
from torchbnp.inference.device import resolve_device
from torchbnp.inference.team import SOLO
from torchbnp.modelling.fitting import fit_of
from torchbnp.modelling.problem import bind

pytestmark = pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests" / "stored").glob("*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)


def test_it_opens_with_the_same_estimates(folder):
    stored = {name: estimate["mean"] for name, estimate in summary_of(folder)["estimates"].items()}
    assert torchbnp.load(folder).estimates().set_index("parameter")["mean"].to_dict() == pytest.approx(stored)


def test_its_checkpoint_restores_and_extends(folder, tmp_path):
    copy = RunFolder(shutil.copytree(folder, tmp_path / "run"))

    def sampled(*assignments):
        experiment = copy.continued(load_experiment(copy.config, assignments=assignments))
        problem = bind(experiment.model, load_table(experiment))
        stage = Stage(
            problem, experiment.sampler, experiment.seed, copy.checkpoint("main"), resolve_device("cpu"), SOLO
        )
        stage.sample("", 100)
        return fit_of(problem, stage.sampling).posterior

    stored = torchbnp.load(folder).posterior
    xr.testing.assert_allclose(sampled(), stored)
    draws = stored.sizes["chain"] * stored.sizes["draw"] // load_experiment(copy.config).sampler.chains + 2
    longer = sampled(f"sampler.draws={draws}")
    assert longer.sizes["chain"] * longer.sizes["draw"] == draws * load_experiment(copy.config).sampler.chains


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_extends_from_python(folder):
    """Particles are made again from the longer chains, so only plain chains keep their draws."""
    stored = torchbnp.load(folder)
    longer, draws = stored.extend(2, progress=False).posterior, stored.posterior.sizes["draw"]
    if stored.draws.weighting():
        assert longer.sizes["draw"] > draws
    else:
        assert longer.sizes["draw"] == draws + 2
        xr.testing.assert_equal(longer.isel(draw=slice(draws)), stored.posterior)
