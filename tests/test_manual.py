"""The manual's examples run and its links lead somewhere."""

import re
import shlex

import pytest

from tests.external import needs
from tests.runs import ROOT
from torchbnp.__main__ import _parser
from torchbnp.experiment.config import load_experiment
from torchbnp.modelling.model import Model

OWN_TESTS = ("custom-components", "own-models", "kernels")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    found = [(page, code) for page in PAGES for code in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)]
    return [pytest.param(code, id=page.stem) for page, code in found if page.stem not in OWN_TESTS]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples(code, monkeypatch, tmp_path):
    """With short chains. The pages on extending have tests of their own."""
    fits, fit = [], Model.fit

    def briefly(model, data, **settings):
        fits.append(fit(model, data, **settings | {"chains": 2, "warmup": 3, "draws": 8, "thin": 1, "progress": False}))
        return fits[-1]

    monkeypatch.setattr(Model, "fit", briefly)
    monkeypatch.chdir(tmp_path)
    if '"hake"' in code and needs("maturity-samples.csv").args[0]:
        pytest.skip("needs external data")
    exec(code, {})
    draws = fits[0].to_arviz().posterior
    assert {name: float(draws[name].mean()) for name in draws} == pytest.approx(
        fits[0].estimates().set_index("parameter")["mean"].to_dict()
    )


@pytest.mark.parametrize("text", blocks("yaml"))
def test_yaml_examples(text, tmp_path):
    (tmp_path / "preset.yaml").write_text(text)
    lakes = ROOT / "experiments" / "lakes.yaml"
    layers = [tmp_path / "preset.yaml"] if text.startswith("title:") else [lakes, tmp_path / "preset.yaml"]
    assert load_experiment(layers[0], layers[1:]) != load_experiment(lakes)


@pytest.mark.parametrize("text", blocks("sh"))
def test_commands_are_understood(text):
    for line in text.splitlines():
        words = shlex.split(re.sub(r".* -m torchbnp.run", "torchbnp run", line), comments=True)
        if words[0] == "torchbnp":
            assert _parser().parse_args(words[1:]).action
        elif words[0] == "make":
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
