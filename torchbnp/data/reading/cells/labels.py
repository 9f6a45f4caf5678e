"""Telling labels apart. Those of a factor are compared loosely, and identifiers as they were typed."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from torchbnp.data.reading.column_types import code_key

Key = float | str


def as_typed(label: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(label)).split())


def label_keys(labels: Iterable[Any], match_case: bool = False) -> dict[Any, Key]:
    """Each label's `code_key`, unless that would merge 1.1 and 1.10, or with `match_case`, Aa and aa."""
    strict = _spelling_key if match_case else _numeral_key
    return {
        label: key if len({strict(each) for each in alike}) == 1 else strict(label)
        for key, alike in _by_code(labels).items()
        for label in alike
    }


def key_among(label: Any, keys: Collection[Key]) -> Key:
    """The key by which a label from elsewhere finds its place among `label_keys`."""
    return key if (key := _spelling_key(label)) in keys else code_key(label)


def merged_spellings(keys: dict[Any, Key]) -> list[list[str]]:
    """The words that count as one although their letters differ in case."""
    groups = defaultdict(set)
    for label, key in keys.items():
        if isinstance(key, str):
            groups[key].add(as_typed(label))
    return [sorted(spellings) for spellings in groups.values() if len(spellings) > 1]


def lookalikes(keys: dict[Any, Any]) -> list[Any]:
    """The first labels that are kept apart although they differ only in case, a last stop, or a number's form."""
    groups = defaultdict(list)
    for label in keys:
        groups[code_key(str(label).rstrip(".,;"))].append(label)
    return next((alike for alike in groups.values() if len({keys[each] for each in alike}) > 1), [])


def numbers_first(label: Any) -> tuple[bool, Key, str]:
    key = code_key(label)
    return isinstance(key, str), key, str(label)


def _by_code(labels: Iterable[Any]) -> dict[Key, list[Any]]:
    groups = defaultdict(list)
    for label in labels:
        groups[code_key(label)].append(label)
    return groups


def _spelling_key(label: Any) -> Key:
    return as_typed(label) if isinstance(code_key(label), str) else _numeral_key(label)


def _numeral_key(label: Any) -> Key:
    """Spreadsheets turn 3 into 3.0, but neither pad a number nor add a zero to its decimals."""
    text, key = as_typed(label), code_key(label)
    return text if isinstance(key, float) and re.fullmatch(r"0\d+|\d*\.\d*[1-9]0+", text) else key
