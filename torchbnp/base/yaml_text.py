"""YAML as plain data of a bounded size."""

import io
from typing import Any

from ruamel.yaml import YAML, YAMLError, events

from torchbnp.base.errors import InputError

MOST_BYTES, MOST_DEPTH, MOST_VALUES = 200_000, 20, 20_000


def parse_yaml(text: str, origin: str) -> Any:
    if len(text) > MOST_BYTES:
        raise InputError(f"{origin} has more than {MOST_BYTES:,} characters, which is too long for settings")
    text = text.replace(
        "\N{NO-BREAK SPACE}", " "
    )  # as pasted from a web page, it would join a key rather than indent it
    try:
        _require_small(text, origin)
        return YAML(typ="safe", pure=True).load(text)
    except InputError:
        raise
    except (YAMLError, ValueError, TypeError, KeyError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or str(error)
        hint = "; indent with spaces, not tabs" if r"'\t'" in problem else ""
        hint += "; write a Windows path in single quotes" if "escape" in problem or "hexadecimal" in problem else ""
        raise InputError(
            f"{origin}{f', line {mark.line + 1}' if mark else ''}: not valid YAML: {problem}{hint}"
        ) from None


def block_text(settings: Any) -> str:
    return _dump(settings, None, 120)


def flow_text(value: Any) -> str:
    """On one line, as --set takes it."""
    return _dump([value], True, MOST_BYTES).strip()[1:-1]


def _dump(value: Any, flow_style: bool | None, width: int) -> str:
    yaml, text = YAML(), io.StringIO()
    yaml.default_flow_style, yaml.width = flow_style, width
    yaml.dump(value, text)
    return text.getvalue()


def _require_small(text: str, origin: str) -> None:
    """Measured with the aliases written out, before any is: ten lines of them can stand for a billion values."""
    anchored: dict[str, tuple[int, int]] = {}  # each one's values, and the depth that it adds
    opened: list[list[Any]] = [[None, 0, 0]]  # the anchor, values and inner depth of each collection around this point
    for event in YAML(typ="safe", pure=True).parse(text):
        place, anchor, values, depth = f"{origin}, line {event.start_mark.line + 1}", None, 0, 0
        if isinstance(event, events.CollectionStartEvent):
            anchored.pop(event.anchor, None)
            opened.append([event.anchor, 1, 0])
        elif isinstance(event, events.CollectionEndEvent):
            anchor, values, depth = opened.pop()
            depth += 1
        elif isinstance(event, events.ScalarEvent):
            anchor, values = event.anchor, 1
        elif isinstance(event, events.AliasEvent):
            if event.anchor not in anchored:
                raise InputError(f"{place}: the alias *{event.anchor} names nothing that is complete by then")
            values, depth = anchored[event.anchor]
        if anchor:
            anchored[anchor] = values, depth
        opened[-1][1:] = opened[-1][1] + values, max(opened[-1][2], depth)
        if len(opened) - 1 + depth > MOST_DEPTH:
            raise InputError(f"{place}: settings are nested more than {MOST_DEPTH} deep")
        if opened[-1][1] > MOST_VALUES:
            raise InputError(f"{place}: the settings hold more than {MOST_VALUES:,} values, counting their aliases")
