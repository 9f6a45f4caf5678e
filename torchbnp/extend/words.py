"""Phrases for a report's opening sentence and its paragraph of methods."""

from typing import TYPE_CHECKING

from torchbnp.base.imports import on_first_use

if TYPE_CHECKING:
    from torchbnp.reporting.words import column, covariances, estimate, listed, number, prior

__all__ = [
    "column", "covariances", "estimate", "listed", "number", "prior",
]  # fmt: skip

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(__name__)
