"""The limits on a data file's size."""

from torchbnp.base.errors import InputError

MOST_BYTES = 500_000_000  # unpacked
MOST_CELLS = 30_000_000


def require_cells(count: int, source: str) -> None:
    if count > MOST_CELLS:
        raise InputError(f"{source} spans more than the limit of {MOST_CELLS:,} cells; keep only the columns needed")


def require_size(size: int, source: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {MOST_BYTES / 1e6:g} MB; keep only what is needed"
        )
