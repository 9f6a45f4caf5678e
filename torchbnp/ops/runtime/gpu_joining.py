"""Joining a run of passes' small launches into a few.

Steps that follow each other, and whose threads all belong to one chain, can share a launch: the chain's block of lanes
does them in turn, with a barrier between. So can steps that all keep to one tile of rows, with a block for each chain
and tile. The steps of each kind are compiled together as one *program*, and a launch switches on those that it needs.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import warp as wp
from torch import Tensor

from torchbnp.ops.runtime.gpu_block import barrier, lane, lanes
from torchbnp.ops.runtime.gpu_source import Statics, kernel_from, translated


class Form(Enum):
    """How a step's grid lies on a block."""

    ALONE = auto()  # it does not, and has a launch of its own
    BLOCK = auto()  # (chain,), by all the lanes
    CHAIN = auto()  # (chain, ...), whose later axes the lanes share
    TILE = auto()  # (chain, tile, ...), likewise
    ROWS = auto()  # (chain, ..., row), where the lanes share the tile's rows and the axes between


class Turn(Enum):
    """A step of the chain's block may change places with the neighbouring steps on tiles, if it has no part in them."""

    EARLY = auto()
    IN_ORDER = auto()
    LATE = auto()


class Variant(NamedTuple):
    """What a step is compiled for."""

    function: Callable[..., None]
    statics: Statics
    signatures: tuple[Any, ...]  # of its arguments
    form: Form
    axes: int


class Step(NamedTuple):
    variant: Variant
    grid: tuple[int, ...]
    arguments: tuple[Any, ...]
    spans: Tensor | None = None  # of its tiles: (tile, first row or end)
    turn: Turn = Turn.IN_ORDER

    @property
    def kind(self) -> str:
        return "alone" if self.variant.form == Form.ALONE else "chain" if self.spans is None else "tile"


def runs_of(steps: Sequence[Step]) -> list[list[Step]]:
    """The steps that share each launch."""
    runs: list[list[Step]] = []
    for step in _in_turn(steps):
        last = runs[-1][-1] if runs else None
        if last and step.kind == last.kind != "alone" and step.spans is last.spans:
            runs[-1].append(step)
        else:
            runs.append([step])
    return runs


def _in_turn(steps: Sequence[Step]) -> list[Step]:
    ordered: list[Step] = []
    for step in steps:
        place = len(ordered)
        while step.turn == Turn.EARLY and place and ordered[place - 1].kind == "tile":
            place -= 1
        while step.kind == "tile" and place and ordered[place - 1].turn == Turn.LATE:
            place -= 1
        ordered.insert(place, step)
    return ordered


def program_for(runs: Sequence[Sequence[Step]]) -> tuple[Variant, ...]:
    """A short sequence that has every run's steps in their order."""
    program: list[Variant] = []
    for run in sorted(runs, key=len, reverse=True):
        place = 0
        for step in run:
            if step.variant in program[place:]:
                place = program.index(step.variant, place)
            else:
                program.insert(place, step.variant)
            place += 1
    return tuple(program)


def places_in(program: Sequence[Variant], run: Sequence[Step]) -> Iterator[int]:
    place = -1
    for step in run:
        place = program.index(step.variant, place + 1)
        yield place


def kernel_of_program(program: Sequence[Variant], warp_type: Callable[[Any], Any]) -> wp.Kernel:
    """It takes the blocks' order, the tiles' spans, and each step's switch, grid and arguments."""
    parameters = {"block_order": wp.array(dtype=wp.int32), "spans": wp.array(dtype=wp.int32, ndim=2)}
    called: dict[str, Any] = {"barrier": barrier, "lane": lane, "lanes": lanes}
    lines = [
        "block = wp.tid() // wp.block_dim()",
        "if block_order.shape[0] > 0: block = block_order[block]",
        "c = block // wp.max(spans.shape[0], 1)",
        "tile = block % wp.max(spans.shape[0], 1)",
    ]
    for number, variant in enumerate(program):
        extents = [f"extent_{number}_{axis}" for axis in range(variant.axes)]
        given = {f"given_{number}_{place}": warp_type(each) for place, each in enumerate(variant.signatures)}
        parameters |= {f"on_{number}": int} | dict.fromkeys(extents, int) | given
        called[f"step_{number}"] = translated(variant.function, variant.statics, variant.form == Form.BLOCK)
        body = [*_calling(f"step_{number}", variant.form, extents, list(given)), "barrier()"]
        lines += [f"if on_{number} > 0:", *(f"    {line}" for line in body)]
    return kernel_from([f"def joined({', '.join(parameters)}):", *lines], parameters, called, kernel_of_program)


def _calling(name: str, form: Form, extents: list[str], given: list[str]) -> list[str]:
    if form == Form.BLOCK:
        return [f"{name}({', '.join(['c', *given])})"]
    leading = ["c", "tile"] if form == Form.TILE else ["c"]
    shared = extents[len(leading) :]
    if form == Form.ROWS:
        shared[-1] = "(spans[tile, 1] - spans[tile, 0])"
    place = f"place_of_{name}"
    indices = [f"{place} // ({_product(shared[axis + 1 :])}) % {extent}" for axis, extent in enumerate(shared)]
    if form == Form.ROWS:
        indices[-1] += " + spans[tile, 0]"
    return [
        f"for {place} in range(lane(), {_product(shared)}, lanes()):",
        f"    {name}({', '.join([*leading, *indices, *given])})",
    ]


def _product(factors: Sequence[str]) -> str:
    return " * ".join(factors) or "1"


def blocks_of(step: Step) -> int:
    return step.grid[0] * (1 if step.spans is None else len(step.spans))
