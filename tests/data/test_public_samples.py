"""Files that other programs wrote: Anderson's irises, as the R package haven ships them."""

import os
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_iris

import torchbnp
from tests.inputs import bound

FOLDER = os.environ.get("TORCHBNP_TEST_HAVEN")


@pytest.mark.skipif(not FOLDER, reason="needs TORCHBNP_TEST_HAVEN")
@pytest.mark.parametrize(
    ("name", "measurements", "species"),
    [
        ("iris.sas7bdat", ["Sepal_Length", "Sepal_Width", "Petal_Length", "Petal_Width"], "Species"),
        ("iris.sav", ["Sepal.Length", "Sepal.Width", "Petal.Length", "Petal.Width"], "Species"),
        ("iris.dta", ["sepallength", "sepalwidth", "petallength", "petalwidth"], "species"),
    ],
)
def test_a_public_sample_gives_the_irises(name, measurements, species):
    model = torchbnp.Mixture(columns=dict.fromkeys(measurements, "continuous") | {species: "nominal"})
    records = bound(model, Path(FOLDER) / name).records
    values = dict(zip([column.name for column in records.columns], np.asarray(records.recorded).T, strict=True))
    (labels,) = [column.labels for column in records.columns if column.name == species]
    irises = load_iris()
    # Stata's file holds single precision, and SAS's cuts the names to six letters.
    np.testing.assert_allclose(np.column_stack([values[each] for each in measurements]), irises.data, rtol=1e-6)
    assert [labels[int(code)][:6] for code in values[species]] == [irises.target_names[k][:6] for k in irises.target]
