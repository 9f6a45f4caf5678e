"""The ways in which a run can stop early."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, file or value cannot be used. The message names it; the command exits with status 2."""


class SamplingError(RuntimeError):
    """A chain's state stopped being finite."""


class Interrupted(Exception):
    """The signal with this number stopped the run."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known ones, or else all of them."""
    names = {str(candidate).casefold(): f"{candidate!s:.60}" for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), names) + [k for k in names if k.startswith(name.casefold())]
    choices = " or ".join(f"'{names[key]}'" for key in list(dict.fromkeys(nearest))[:3])
    return f"did you mean {choices}?" if nearest else f"expected one of: {', '.join(list(names.values())[:30])}"


def first_cause(error: BaseException) -> str:
    """In a line: the error that came first, if others were raised in cleaning up after it."""
    while error.__context__ and not error.__suppress_context__:
        error = error.__context__
    return f"{type(error).__name__}: {' '.join(filter(None, str(error).strip().splitlines()[:3]))}".rstrip(". ")
