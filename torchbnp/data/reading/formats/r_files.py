"""The data frames in R's .rds and .rda files. They are parsed without R, so no code in a file can run."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchbnp.data.reading.cells.typed import with_labels
from torchbnp.data.reading.table import Findings


def r_frames(content: bytes, use_labels: bool) -> dict[str, tuple[pd.DataFrame, Findings]]:
    """By name, each with what its columns' classes say. A workspace's other objects are passed over unread."""
    import rdata

    def data_frame(columns: Any, attributes: Any) -> tuple[pd.DataFrame, Findings]:
        plain: dict[str, Any] = {}
        for name, values in columns.items():
            plain |= _as_columns(str(name), values)
        found = Findings()
        labelled = {name: values for name, values in plain.items() if isinstance(values, _Labelled)}
        plain |= {name: each.codes for name, each in labelled.items()}
        frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](plain, attributes)
        for name, each in labelled.items():
            found.value_labels[name] = each.labels
            if use_labels:
                frame[name], note = with_labels(frame[name], each.labels)
                found.notes |= {name: note} if note else {}
        return frame, found

    classes: Any = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES, "data.frame": data_frame}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, encodings and the file's suffix, none of which matter here
        parsed = rdata.parser.parse_data(content)
        converter = rdata.conversion.SimpleConverter(classes, default_encoding=parsed.extra.encoding)
        objects = {str(converter.convert(tag)) if tag else "": each for tag, each in _objects(parsed.object)}
        return {name: converter.convert(each) for name, each in objects.items() if _is_data_frame(each)}


def _objects(root: Any) -> list[tuple[Any, Any]]:
    """Those of a workspace or a named list, each after its name; or else the one object."""
    if root.info.type.name == "LIST":
        return _pairs(root)
    names = _attribute(root, "names")
    if root.info.type.name == "VEC" and names and not _is_data_frame(root):
        return list(zip(names.value, root.value, strict=True))
    return [(None, root)]


def _pairs(node: Any) -> list[tuple[Any, Any]]:
    pairs = []
    while node is not None and node.info.type.name == "LIST":
        pairs.append((node.tag, node.value[0]))
        node = node.value[1]
    return pairs


def _attribute(node: Any, name: str) -> Any:
    found = (
        value for tag, value in _pairs(node.attributes) if (tag.referenced_object or tag).value.value == name.encode()
    )
    return next(found, None)


def _is_data_frame(node: Any) -> bool:
    classes = _attribute(node, "class") if node.info.type.name == "VEC" else None
    return classes is not None and any(each.value == b"data.frame" for each in classes.value)


def _as_columns(name: str, values: Any) -> dict[str, Any]:
    """A matrix, such as `scale` returns, gives each of its columns, and so does a data frame within a data frame."""
    if isinstance(values, tuple):
        return {f"{name}.{inner}": column.array for inner, column in values[0].items()}
    if isinstance(values, _Labelled | list) or np.ndim(values) < 2:
        return {name: values}
    matrix = np.asanyarray(values).reshape(len(values), -1)
    return {name if matrix.shape[1] == 1 else f"{name}.{j}": column for j, column in enumerate(matrix.T, 1)}


class _Labelled:
    """A column of the package haven, without the codes that it declares missing."""

    def __init__(self, codes: Any, attributes: Mapping[str, Any]) -> None:
        self.codes = np.ma.filled(np.ma.asarray(codes).astype(float), np.nan)
        low, high = attributes.get("na_range", (np.inf, np.inf))
        is_in_range = (self.codes >= low) & (self.codes <= high)
        self.codes[is_in_range | np.isin(self.codes, attributes.get("na_values", []))] = np.nan
        named: Any = attributes.get("labels")
        pairs = named.to_series().items() if hasattr(named, "to_series") else ()
        self.labels = {float(code): str(label) for label, code in pairs if not np.isnan(code)}


def _labelled(codes: Any, attributes: Mapping[str, Any]) -> Any:
    return _Labelled(codes, attributes) if np.asarray(codes).dtype.kind in "iuf" else codes


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """The level that `addNA` makes is missing."""
    levels = np.array([*attributes["levels"], None], object)
    is_ordered = "ordered" in attributes["class"]
    return pd.Categorical(levels[np.ma.filled(codes, 0) - 1], [each for each in levels if each is not None], is_ordered)


def _whole_numbers(bits: Any, _attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps them in the bits of doubles, with the smallest for NA."""
    values = np.ascontiguousarray(bits, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


_CLASSES = {
    "Date": lambda days, _: pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D"),
    "POSIXct": lambda seconds, attributes: pd.to_datetime(seconds, unit="s", utc=True).tz_convert(
        str(attributes.get("tzone", [""])[0]) or "UTC"
    ),
    "factor": _factor,
    "ordered": _factor,
    "haven_labelled": _labelled,
    "haven_labelled_spss": _labelled,
    "integer64": _whole_numbers,
}
