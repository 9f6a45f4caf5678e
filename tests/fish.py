"""Small simulated surveys and short fits, for tests of what users see."""

import warnings

import torchbnp
from torchbnp.data.examples import trawl
from torchbnp.data.examples.rockfish import simulate

COVARIATES = {"age": "years", "length": "continuous"}


def small_survey(rows=240):
    """1999, 2000 and 2002; 2001 has no fish."""
    frame = simulate(0).frame.query("year in (1999, 2000, 2002)")
    return frame.sample(rows, random_state=0).reset_index(drop=True)


def fish_model(**settings):
    defaults = {"time": "year", "response": "maturity", "covariates": COVARIATES, "truncation": 12}
    return torchbnp.DynamicOrdinalRegression(**defaults | settings)


def short_fit(frame, sampler=None, **settings):
    """The fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        short = {"chains": 2, "warmup": 30, "draws": 40, "thin": 1, "progress": False}
        fit = fish_model(**settings).fit(frame, **short | (sampler or {}))
    assert all(warning.category is UserWarning for warning in caught), [str(w.message) for w in caught]
    return fit, "\n".join(str(warning.message) for warning in caught)


def small_trawl(hauls=6, years=(2011, 2012, 2014)):
    """A simulated survey with hauls and weights; 2013 has no fish."""
    frame = trawl.simulate(0, hauls).frame
    return frame[frame["year"].isin(years)].reset_index(drop=True)


def maturity_model(**settings):
    defaults = {"time": "year", "response": "maturity", "covariates": COVARIATES, "sampling_unit": "haul"}
    return torchbnp.MaturityOgive(**defaults | settings)


def maturity_fit(frame, sampler=None, **settings):
    """Long enough for the ogive of a small survey to converge."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        short = {"chains": 4, "warmup": 100, "draws": 150, "thin": 1, "progress": False}
        return maturity_model(**settings).fit(frame, **short | (sampler or {}))
