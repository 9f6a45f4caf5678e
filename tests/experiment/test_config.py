from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchbnp.base.errors import InputError
from torchbnp.base.options import flatten_settings
from torchbnp.base.yaml_text import flow_text
from torchbnp.experiment.config import Experiment, load_experiment

ROOT = Path(__file__).parents[2]
ROCKFISH = ROOT / "experiments" / "rockfish.yaml"


@pytest.mark.parametrize("preset", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
@pytest.mark.parametrize("path", sorted((ROOT / "experiments").glob("*.yaml")), ids=lambda path: path.stem)
def test_shipped_settings_survive_being_written_out(tmp_path, path, preset):
    experiment = load_experiment(path, [preset])
    (tmp_path / "config.yaml").write_text(experiment.to_yaml())
    assert load_experiment(tmp_path / "config.yaml") == experiment


def test_later_layers_win_and_scientific_notation_is_a_number(tmp_path):
    (tmp_path / "preset.yaml").write_text("sampler: {draws: 1e4, chains: 2}\nholdout: {fraction: 1e-3}")
    experiment = load_experiment(ROCKFISH, [tmp_path / "preset.yaml"], ["sampler.chains=6"])
    assert (experiment.sampler.draws, experiment.sampler.chains, experiment.holdout.fraction) == (10_000, 6, 0.001)
    assert experiment.sampler.thin == load_experiment(ROCKFISH).sampler.thin


def test_paths_are_relative_to_their_file_and_data_wins(tmp_path):
    (tmp_path / "preset.yaml").write_text("data: fish.csv")
    assert load_experiment(ROCKFISH, [tmp_path / "preset.yaml"]).data.path == str(tmp_path / "fish.csv")
    data = load_experiment(ROCKFISH, data=Path("mine.csv")).data
    assert (data.path, data.simulator) == (str(Path.cwd() / "mine.csv"), None)


def test_a_setting_can_be_switched_off_and_stays_off(tmp_path):
    (tmp_path / "config.yaml").write_text(load_experiment(ROCKFISH, [], ["holdout=null"]).to_yaml())
    assert load_experiment(tmp_path / "config.yaml").holdout is None


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("sampler.chians=4", "sampler: unknown key 'chians'; did you mean 'chains'"),
        ("sampler.draws=2.5", "sampler.draws: should be a valid integer"),
        ("sampler.chains=true", "expected a number"),
        ("sampler=4", "should be a mapping"),
        ("model.kind=dynamic", "did you mean 'dynamic_ordinal'"),
        (
            "model.covariates.age=yeers",
            "model.covariates.age.type: should be 'continuous', 'years', 'binary' or 'ordinal'",
        ),
        ("model.levels=[1, 1.0]", "listed twice"),
        ("model.response=age", "used twice"),
        ("model.priors.intercept_mean={lenght: 1}", "did you mean 'length'"),
        ("model.priors.concentration=-1", "model.priors.concentration: should be greater than 0"),
        ("data.dataset=ocean_perch", "exactly one of"),
        ("seed", "KEY=VALUE"),
        ("seed=[1", "not valid YAML"),
        ("seed=!!python/name:os.getcwd", "not valid YAML"),
    ],
)
def test_a_bad_setting_is_named(assignment, message):
    with pytest.raises(InputError, match=message):
        load_experiment(ROCKFISH, [], [assignment])


def test_a_repeated_key_is_refused_with_its_line(tmp_path):
    (tmp_path / "preset.yaml").write_text("seed: 1\nseed: 2\n")
    with pytest.raises(InputError, match=r"line 2.*duplicate key"):
        load_experiment(ROCKFISH, [tmp_path / "preset.yaml"])


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "more than 20,000 values, counting their aliases"),
        ("title: " + "[" * 5000, "nested more than 20 deep"),
        ("model: &self {priors: *self}", "names nothing that is complete"),
        ("# " + "x" * 300_000, "too long for settings"),
        ("sampler:\n\tchains: 2", "line 2.*indent with spaces"),
        ('data: "C:\\Users\\fish.csv"', "single quotes"),
        ("title: !!python/object/apply:os.getcwd []", "not valid YAML"),
    ],
    ids=lambda text: text[:30],
)
def test_limits_and_slips_in_yaml(tmp_path, text, message):
    (tmp_path / "preset.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_experiment(ROCKFISH, [tmp_path / "preset.yaml"])


@pytest.mark.filterwarnings("ignore:.*was read as cp1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_yaml_as_editors_save_it(tmp_path, encoding):
    text = ROCKFISH.read_text().replace("Rockfish m", "Rödfisk m").replace("\n  chains", "\n\xa0\xa0chains")
    (tmp_path / "fish.yaml").write_text(text, encoding, newline="\r\n")
    assert load_experiment(tmp_path / "fish.yaml") == load_experiment(ROCKFISH, [], ["title=Rödfisk maturity"])


def test_reading_settings_apply_to_a_swapped_file(tmp_path):
    (tmp_path / "preset.yaml").write_text("data: {decimal: ','}")
    data = load_experiment(ROCKFISH, [tmp_path / "preset.yaml"], ["data.missing=-999"], Path("mine.csv")).data
    assert (data.missing, data.decimal, data.simulator) == ([-999], ",", None)


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["kind", "type", "a"]), inner),
    max_leaves=5,
)


@pytest.mark.parametrize("name", ["rockfish", "lakes", "sardine_pdo", "drinking", "cholesterol", "nile", "hearing"])
@given(st.data())
def test_any_value_under_any_key_is_taken_or_refused(name, data):
    path = ROOT / "experiments" / f"{name}.yaml"
    key = data.draw(st.sampled_from(sorted(flatten_settings(load_experiment(path).to_settings()))))
    key = key.rsplit(".", data.draw(st.integers(0, 1)))[0]
    try:
        experiment = load_experiment(path, [], [f"{key}={flow_text(data.draw(ANYTHING))}"])
    except InputError as error:
        assert str(error)
    else:
        assert Experiment(**experiment.to_settings()).to_settings() == experiment.to_settings()


@pytest.mark.parametrize(
    ("model", "assignment", "kept"),
    [
        ("kind: mixed, response: y, subject: s, effects: dirichlet", "effects.scale=2", "effects.kind=dirichlet"),
        ("kind: mixed, response: y, subject: s, errors: dirichlet", "errors.scale=2", "errors.kind=dirichlet"),
        ("kind: mixture, columns: {weights: years}", "columns.weights.plus_group=9", "columns.weights.type=years"),
        ("kind: probit, outcomes: {y: continuous}", "outcomes.y.resolution=1", "outcomes.y.type=continuous"),
    ],
)
def test_a_key_set_under_a_short_form_keeps_its_kind(model, assignment, kept, tmp_path):
    (tmp_path / "short.yaml").write_text(f"data: data.csv\nmodel: {{{model}}}")
    short, spelled_out = (
        load_experiment(tmp_path / "short.yaml", assignments=[f"model.{each}" for each in assignments])
        for assignments in ([assignment], [assignment, kept])
    )
    assert short == spelled_out


@pytest.mark.parametrize("key", ["chains", "warmup", "draws", "thin", "adaptive.moves", "adaptive.window"])
def test_every_count_of_the_sampler_has_a_limit(key, tmp_path):
    (tmp_path / "short.yaml").write_text("data: data.csv\nmodel: {kind: mixture, columns: [y]}")
    with pytest.raises(InputError, match=f"{key}: should be less than or equal to"):
        load_experiment(tmp_path / "short.yaml", assignments=[f"sampler.{key}=1000000000000"])
