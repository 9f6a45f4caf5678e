"""Each public class and method documents its arguments and what it returns, and its example runs."""

import doctest
import inspect
import re

import pytest

import torchbnp
from docs.site.reference import FUNCTIONS, MODELS, documented_classes, methods_of
from torchbnp.modelling.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def undocumented(function):
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "kind")]
    text = inspect.cleandoc(function.__doc__)
    return [name for name in names if not re.search(rf"^(\w+, )*{name}(, \w+)*:", text, re.M)]


def run_example(documented, names):
    examples = doctest.DocTestParser().get_examples(documented.__doc__)
    assert examples, documented
    for example in examples:
        exec(example.source, names)


@pytest.mark.parametrize("documented", documented_classes() + FUNCTIONS, ids=lambda each: each.__name__)
def test_documentation(documented, monkeypatch, tmp_path):
    functions = [documented] if documented in FUNCTIONS else methods_of(documented)
    for function in functions + [documented] * (documented in MODELS):
        assert not undocumented(function), function
    assert not [function for function in functions if "Returns" not in function.__doc__]

    fit, short = Model.fit, {"chains": 2, "warmup": 3, "draws": 8, "thin": 1, "progress": False}
    monkeypatch.setattr(Model, "fit", lambda model, data, **settings: fit(model, data, **settings | short))
    monkeypatch.chdir(tmp_path)
    names = {"torchbnp": torchbnp}
    for each in dict.fromkeys([documented, *functions]):
        run_example(each, names)


def test_help_shows_our_settings_and_not_pydantics(capsys):
    help(torchbnp.Mixture)
    shown = capsys.readouterr().out
    assert "truncation" in shown and "model_validate" not in shown
    assert "weights" in inspect.signature(torchbnp.Mixture).parameters
