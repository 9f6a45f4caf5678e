"""What the readers of all formats share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import pandas as pd

from torchbnp.base.errors import InputError, suggestion
from torchbnp.data.reading.table import header_key


def choose_table(scores: Mapping[str, int], name: str | None, source: str, kind: str) -> str:
    """The table that the user named, or else the only one that has most of the columns."""
    if name is not None:
        found = [key for key in scores if header_key(key) == header_key(name)]
        if not found:
            raise InputError(f"{source} has no {kind} '{name}'; {suggestion(name, scores)}")
        return found[0]
    best = [key for key, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]] > 0:
        raise InputError(
            f"{source} has several {kind}s with these columns; set data.table to one of: {', '.join(best)}"
        )
    return best[0]


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


@contextmanager
def parsing(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each parser has errors of its own
        raise InputError(f"cannot read {source} as {kind}; it may be damaged or locked ({error!s:.200})") from None
