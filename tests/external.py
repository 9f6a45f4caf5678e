"""Tests on other people's data run only where the files already are. They never download."""

import os
from pathlib import Path

import pytest


def needs(name):
    folder = os.environ.get("TORCHBNP_DATA")
    return pytest.mark.skipif(not folder or not (Path(folder) / name).exists(), reason=f"needs $TORCHBNP_DATA/{name}")


def external(name):
    return Path(os.environ["TORCHBNP_DATA"]) / name
