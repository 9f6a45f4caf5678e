"""Which rows are data."""

import io
import tarfile
import zipfile

import pytest

import torchbnp
from tests.inputs import bound, case, case_frame
from torchbnp import InputError

SIZES = torchbnp.Mixture(columns=["length", "weight"])
MODELS = [
    SIZES,
    torchbnp.ProbitRegression(outcomes={"length": {"type": "continuous"}}, formula="weight"),
    torchbnp.LinearMixedModel(response="length", subject="id", fixed="weight"),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.kind)
@pytest.mark.parametrize("name", ["footer_mean_sd", "footer_after_blank_row", "footer_grand_total"])
def test_summary_rows_are_quoted_and_not_fitted(model, name):
    source = bound(model, case(name)).source
    assert source.rows_used == 36
    last_value = [cell for cell in case(name).read_text().splitlines()[-1].split(",") if cell][-1]
    assert any(last_value in warning for warning in source.warnings)


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_subtotals_are_told_by_their_values(statistic):
    frame = case_frame("footer_mean_sd").iloc[:36][["stage", "length", "weight"]].astype({"stage": str})
    for end in (12, 24, 36):
        frame.loc[end - 0.5] = ["Subtotal", *frame.loc[end - 12 : end - 1, ["length", "weight"]].agg(statistic)]
    assert bound(SIZES, frame.sort_index().reset_index(drop=True)).source.rows_used == 36


@pytest.mark.parametrize("name", ["Max", "total", "Mean"])
def test_a_label_alone_drops_no_row(name):
    frame = case_frame("footer_mean_sd").iloc[:36][["length", "weight"]]
    frame.insert(0, "who", [f"person {row}" for row in range(35)] + [name])
    assert bound(SIZES, frame).source.rows_used == 36


def test_a_declared_level_is_never_a_summary():
    stage = {"type": "ordinal", "levels": ["none", "partial", "total"]}
    model = torchbnp.Mixture(columns={"length": "continuous", "stage": stage})
    assert bound(model, case("last_rows_level_total")).source.rows_used == 36


def packed(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, "w:gz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return path


@pytest.mark.parametrize("name", ["data.csv.zip", "data.tar.gz"])
def test_an_archive_is_read_and_a_choice_is_asked_for(tmp_path, name):
    content = case("weekly_dates").read_bytes()
    files = {"data/fish.csv": content, "README.txt": b"Fish", "__MACOSX/._fish.csv": b"\0"}
    assert bound(SIZES, packed(tmp_path / name, files)).source.rows_used == 36
    both = packed(tmp_path / name, files | {"few.csv": b"\n".join(content.splitlines()[:21])})
    with pytest.raises(InputError, match=r"set data\.table to one of: data/fish\.csv, few\.csv"):
        bound(SIZES, both)
    assert bound(SIZES, both, table="few").source.rows_used == 20
