import pytest
import torch

from tests.gpu.card import pretended


@pytest.fixture
def card(monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("there is a real card, which the tests marked gpu use")
    with pretended(monkeypatch) as card:
        yield card
