"""Formulas give what formulaic's own evaluation gives, run no code, and ask for nothing unbounded."""

import builtins
import contextlib
import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.runs import run
from torchbnp import InputError
from torchbnp.data.structures.design import Design
from torchbnp.data.structures.formulas import parse_formula

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.uniform(1, 5, 300),
        "body mass": RNG.uniform(1, 5, 300),
        "dose": RNG.integers(0, 4, 300),
        "id": np.arange(300),
        "site": pd.Categorical(RNG.choice(["a", "b", "c`d"], 300)),
    }
)


def design(text):
    if unknown := set(parse_formula(text)[1]) - set(FRAME):
        raise InputError(f"no column {unknown}")
    return Design.of(text, FRAME)


@pytest.mark.parametrize(
    "text",
    [
        "x * site",
        "0 + C(dose) + log(`body mass` + 1):x",
        "(x + dose + site) ** 2",
        "bs(x, df=2 + 2) + poly(`body mass`, 2)",
        "bs(x, knots=[2, 3], degree=2):site",
        "0 + cr(x, df=4)",
        "cc(x, df=4, constraints='center')",
        "scale(np.sqrt(x)) + center(dose) + I(center(x) ** 2)",
        "C(site, contr.treatment('b')) + C(dose, contr.sum)",
        "C(dose, levels=[3, 2, 1, 0]) + I((x > 2) & (site != 'a')) + {-x // 2 % 3}",
        "site / x - 1",
    ],
)
def test_it_agrees_with_formulaic_on_old_and_new_rows(text):
    expected = formulaic.model_matrix(text, FRAME, context={"sqrt": np.sqrt})
    ours, some = pickle.loads(pickle.dumps(design(text))), FRAME.iloc[5:12]
    assert ours.terms == list(expected.columns)
    np.testing.assert_allclose(ours.matrix(some) * ours.scale + ours.centre, expected.iloc[5:12], atol=1e-12)


def test_no_text_is_compiled(monkeypatch):
    design("bs(x, df=4) + C(dose) + I(x ** 4)")  # which imports all that it needs
    monkeypatch.setattr(builtins, "eval", None)
    assert len(design("bs(x, df=5) + C(dose) + I(x ** 5)").terms) == 10


@pytest.mark.parametrize(
    "term",
    [
        "I(x + ('`' == open('MARK','w') == '`'))",
        "I(x + (\"`\" == open('MARK','w')) + `dose`)",
        "I(x.to_csv('MARK'))",
        "I(__import__('os').mkdir('MARK'))",
        "np.save('MARK', x)",
        'I(f\'{open("MARK", "w")}\')',
        "I([open('MARK', 'w') for _ in x])",
        "bs(x, df=4, _state=x)",
    ],
)
def test_code_is_refused_and_not_run(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.assign(y=FRAME["x"] ** 2).to_csv("data.csv", index=False)
    quoted = term.replace("'", "''")
    (tmp_path / "a.yaml").write_text(
        f"data: data.csv\nmodel: {{kind: mixed, response: y, subject: dose, fixed: '{quoted}'}}"
    )
    assert run("a.yaml") == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.yaml", "data.csv"]
    with pytest.raises(InputError, match="cannot read the formula"):
        parse_formula(term)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("I(x * 9**9**9)", "not finite"),
        ("I(x + 'a' * 10**12)", "needs numbers"),
        ("I(site * 10**9)", "needs numbers"),
        ("bs(x, knots=[2] * 10**9)", "needs numbers"),
        ("bs(x, df=100000000)", "df of at most"),
        ("cr(x, 10**8)", "df of at most"),
        ("poly(x, 10**8)", "degree of at most"),
        ("bs(x, knots=x)", "where a constant should"),
        ("bs(bs(x, df=100), df=100)", "takes one column"),
        ("C(id):C(x)", "90,001 terms"),
        ("bs(x, df=100):bs(id, df=100)", "10,001 terms"),
        ("(x + dose + id) ** 19", "expands to over"),
        ("x ** 99999999999", "up to 20"),
        ("*".join(f"v{j}" for j in range(40)), "expands to over"),
        ("I(" + "-" * 5000 + "x)", "nested too deeply"),
        ("x + " * 3000 + "x", "characters"),
    ],
    ids=lambda value: value[:30],
)
def test_what_would_not_end_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        design(text)


PIECES = [
    "x", "site", "dose", "`body mass`", "I(", "C(", "bs(", "poly(", "log(", "df=", "(", ")", "[", "]", "{", "}", ",",
    "+", "-", "*", "**", ":", "/", "~", "|", ".", "'", "`", "\\", "==", "0", "1", "9", "999999", "1e400", " ", "\0",
]  # fmt: skip


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=9))
def test_any_text_gives_a_finite_matrix_or_a_refusal(pieces):
    with contextlib.suppress(InputError):
        assert np.isfinite(design("".join(pieces)).matrix(FRAME)).all()
