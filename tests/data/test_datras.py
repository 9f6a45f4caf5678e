"""DATRAS exchange files: a small made-up one, and the North Sea's of 2009."""

import zipfile
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import torchbnp
from tests.external import external, needs
from tests.inputs import bound

pytestmark = pytest.mark.filterwarnings("ignore:.*national scale")

KEY = "RecordType,Quarter,Country,Ship,Gear,StNo,HaulNo,Year"
ONE, TWO, INVALID, NONE = (f"1,XX,S1,GOV,{haul},2020" for haul in ("7,1", "8,2", "9,3", "-9,-9"))
TABLES = {
    "HH": [f"{KEY},HaulDur,HaulVal,DataType", f"HH,{ONE},30,V,R", f"HH,{TWO},20,V,C", f"HH,{INVALID},30,I,R"],
    "HL": [
        f"{KEY},SpecCodeType,SpecCode,SubFactor,LngtCode,LngtClass,HLNoAtLngt",
        f"HL,{ONE},T,100,2.0,1,20,5", f"HL,{TWO},T,100,1.0,.,204,4", f"HL,{TWO},T,100,1.0,0,305,6",
        f"HL,{INVALID},T,100,1.0,1,20,900", f"HL,{ONE},T,200,1.0,1,20,3", f"HL,{ONE},T,300,1.0,-9,-9,-9",
    ],
    "CA": [
        f"{KEY},SpecCodeType,SpecCode,LngtCode,LngtClas,Sex,Maturity,Age,NoAtALK",
        f"CA,{ONE},T,100,1,20,F,61,1,2", f"CA,{TWO},T,100,.,207,M,Bb,2,1", f"CA,{NONE},T,100,1,30,F,3,3,1",
        f"CA,{ONE},T,100,1,20,F,6,2,1", f"CA,{ONE},T,100,1,20,F,62,-9,1", f"CA,{ONE},T,100,1,20,F,5,2,1",
        f"CA,{INVALID},T,100,1,20,F,2,2,4", f"CA,{ONE},T,200,1,20,F,A,0,1",
    ],
}  # fmt: skip
MODEL = torchbnp.MaturityOgive(
    time="Year", response="Mature", covariates={"Age": "years", "LengthCm": "continuous"}, count="Count",
    sampling_unit="Haul", sampling_weight="Raising",
)  # fmt: skip


def text_of(order=("CA", "HH", "HL")):
    return "".join(f"{line}\r\n" for kind in order for line in TABLES[kind])


def saved(folder, text):
    (folder / "exchange.csv").write_text(text, newline="")
    return folder / "exchange.csv"


def assert_right(fish):
    """20 cm: (5 × 2 × 60/30 + 4) an hour, over 2 valid hauls and 3 fish with an age and a stage. 30 cm: 6 / 2 / 1."""
    np.testing.assert_array_equal(fish["Raising"], [4, 4, 3, 0, 0, 4, 0, 3])
    np.testing.assert_array_equal(fish["Mature"], [0, 1, 1, np.nan, 1, np.nan, np.nan, 0])
    np.testing.assert_array_equal(fish[["LengthCm", "Age", "Count"]][:3], [[20, 1, 2], [20.7, 2, 1], [30, 3, 1]])
    assert fish["Haul"].isna().tolist() == [False, False, True, *[False] * 5] and fish["Haul"].nunique() == 3


@pytest.mark.parametrize("order", list(permutations(TABLES)))
def test_its_tables_in_any_order(tmp_path, order):
    with pytest.warns(UserWarning, match=r"1 record\(s\) have a stage from a national scale \(5\).*'levels'"):
        assert_right(torchbnp.read_datras(saved(tmp_path, text_of(order))))


@pytest.mark.parametrize(
    "changes",
    [
        {"LngtClas,": "LngtClass,", ",Age,": ",AgeRings,", "NoAtALK": "CANoAtLngt"},
        {"RecordType": "RecordHeader", "HaulNo": "HaulNumber", ",Maturity": ",IndividualMaturity"},
        {",": ";", "2.0": "2,0", "1.0": "1,0"},
        {"\r\n": ",,,\n\n"},
    ],
)
def test_other_years_names_and_a_spreadsheets_copy(tmp_path, changes):
    text = text_of()
    for old, new in changes.items():
        text = text.replace(old, new)
    assert_right(torchbnp.read_datras(saved(tmp_path, text)))


def test_the_zip_as_an_analysis_reads_it(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("Exchange Data.csv", text_of())
        archive.writestr("Disclaimer_Exchange Data.txt", "Terms of use")
    problem = bound(MODEL, tmp_path / "download.zip", where={"SpecCode": 100, "Sex": "F"})
    assert problem.data.weight.tolist() == [4, 4, 3, 0]  # from before the filter on sex
    assert problem.source.rows_dropped == {
        "a haul that is not valid (its HaulVal is not V)": 1,
        "no value in column 'Mature'": 2,
    }
    assert "national scale" in " ".join(problem.source.warnings)
    for data in (tmp_path / "download.zip", torchbnp.read_datras(tmp_path / "download.zip")):
        with pytest.raises(torchbnp.InputError, match=r"holds 2 species: 100 .*data.where.*by: SpecCode"):
            bound(MODEL, data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (text_of(["HH", "HL"]), "no CA records"),
        (text_of(["CA"]), "no HH records.*cut short"),
        (text_of()[:-12], "line 20: .*cut short"),
        (text_of()[: text_of().index(f"HL,{TWO}")], "cut short: 1 of 2 hauls have aged fish"),
        (text_of(["CA", "HL", "HH"]).partition(f"HH,{TWO}")[0], "cut short: 2 of 3 hauls have a catch"),
        (text_of().replace("30,V,R", "-9,V,R"), "line 11, column 'HaulDur'.*no duration"),
        (text_of().replace("100,1,30", "100,7,30"), "line 4, column 'LngtCode'"),
        (text_of().replace("SubFactor", "Factor"), "HL records have no column 'SubFactor'"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(torchbnp.InputError, match=message):
        torchbnp.read_datras(saved(tmp_path, text))
    with pytest.raises(torchbnp.InputError, match=message):
        bound(MODEL, saved(tmp_path, text), where={"SpecCode": 100})


def test_its_aged_fish_alone_are_a_plain_table(tmp_path):
    model = torchbnp.MaturityOgive(response="Sex", levels=["F", "M"], covariates={"LngtClas": "continuous"})
    assert len(bound(model, saved(tmp_path, text_of(["CA"]))).data) == 8
    pd.DataFrame({"a": [1]}).to_csv(tmp_path / "other.csv")
    with pytest.raises(torchbnp.InputError, match="not a DATRAS exchange file"):
        torchbnp.read_datras(tmp_path / "other.csv")


@needs("as_saved/datras_2009.zip")
def test_the_north_sea_in_2009():
    fish = torchbnp.read_datras(external("as_saved/datras_2009.zip")).dropna(subset=["Age", "Mature"])
    expected = {
        164758: (3595, [0.274, 0.908, 0.973], [0.346, 0.889, 0.948]),
        164744: (2700, [0.142, 0.796, 0.982], [0.113, 0.827, 0.986]),
        164712: (1183, [0.024, 0.290, 0.740], [0.027, 0.323, 0.753]),
    }
    for species, (count, as_aged, raised) in expected.items():
        own = fish[fish["SpecCode"] == species]
        ages = [own[own["Age"] == age] for age in (1, 2, 3)]
        assert own["Count"].sum() == count
        assert [np.average(each["Mature"], weights=each["Count"]) for each in ages] == pytest.approx(as_aged, abs=0.001)
        weighted = [np.average(each["Mature"], weights=each["Count"] * each["Raising"]) for each in ages]
        assert weighted == pytest.approx(raised, abs=0.001)
