"""The made-up files in tests/cases, and models bound to data without sampling."""

from pathlib import Path

import pandas as pd

from torchbnp.data.reading.settings import Reading
from torchbnp.modelling.problem import bind
from torchbnp.modelling.reading import table_for

CASES = Path(__file__).with_name("cases")


def case(name):
    return CASES / f"{name}.csv"


def case_frame(name, **options):
    return pd.read_csv(case(name), **options)


def bound(model, data, **reading):
    return bind(model, table_for(model, data, Reading(**reading)))
