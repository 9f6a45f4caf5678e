"""A figure with its words, and the house style."""

import base64
import html
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import joblib
import matplotlib
import pandas as pd
from joblib.externals.loky import get_reusable_executor
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#009E73", "#0072B2", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MAIN_COLOUR = COLOURS[2]
# Each colour has a line and a marker of its own, so that figures read in grey too.
LINES = ((0, (6, 1.5)), (0, (1.2, 1.2)), "-", "-.", (0, (3, 1, 1, 1, 1, 1)), (0, (10, 3)), (0, (1, 3)))
MARKERS = ("s", "^", "o", "D", "v", "P", "*")
MOST_PROCESSES = 4

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,  # a fixed position spares a measurement of every panel
    "axes.titlepad": 3,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "svg.hashsalt": "torchbnp",
    "text.parse_math": False,  # a user's "$" stays a dollar sign
}


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    caption: str
    draw: Callable[[], Figure]

    def figure(self, notice: str = "") -> Figure:
        """The notice stands in the image itself, so that it travels with it."""
        with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
            figure = self.draw()
            width, height = figure.get_size_inches()
            top = 1 - 0.12 / height
            figure.text(0.15 / width, top, self.title, va="top", size=12, weight="bold")
            figure.text(1 - 0.15 / width, top, notice, va="top", ha="right", color="#B00020", weight="bold")
        # A notebook shows it even if pyplot was never imported.
        figure._repr_png_ = partial(encoded, figure, "png")  # type: ignore[attr-defined]
        return figure

    def png(self, notice: str = "") -> bytes:
        return self.files(notice, ["png"])["png"]

    def files(self, notice: str, formats: Sequence[str]) -> dict[str, bytes]:
        figure = self.figure(notice)
        return {each: encoded(figure, each) for each in formats}


class Figures(dict[str, Figure]):
    """Figures by name. A notebook shows them all."""

    def _repr_html_(self) -> str:
        images = {html.escape(name): base64.b64encode(encoded(figure, "png")).decode() for name, figure in self.items()}
        return "".join(
            f'<p><code>{name}</code></p><img src="data:image/png;base64,{png}" alt="{name}">'
            for name, png in images.items()
        )


def for_screens(png: bytes) -> bytes:
    """With 256 colours, at a third of the size, for the copies in the report and in TensorBoard."""
    with Image.open(io.BytesIO(png)) as image, io.BytesIO() as buffer:
        image.convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(buffer, "png")
        return buffer.getvalue()


def encoded(figure: Figure, file_format: str) -> bytes:
    """Without dates, so that the same figure gives the same bytes."""
    undated = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
    with matplotlib.rc_context(_STYLE), io.BytesIO() as buffer:  # type: ignore[arg-type]
        figure.savefig(
            buffer, format=file_format, dpi=110 if file_format == "png" else 250, metadata=undated[file_format]
        )
        return buffer.getvalue()


Kinds = Mapping[str, tuple[str, str, Callable[[pd.DataFrame], Figure]]]


def charts_of(kinds: Kinds, tables: Mapping[str, pd.DataFrame]) -> Iterator[Chart]:
    """A chart for each table that is present, from its title, caption and drawing function."""
    for name, (title, caption, draw) in kinds.items():
        if name in tables:
            yield Chart(name, title, caption, partial(draw, tables[name]))


def band_caption(interval: float) -> str:
    return f"Posterior means with {interval * 100:g}% intervals."


def render_all(charts: Sequence[Chart], notice: str, formats: Sequence[str], processes: int) -> list[dict[str, bytes]]:
    """Each chart's `files`. Matplotlib holds the interpreter's lock, so only processes can share the work."""
    processes = max(1, min(processes, MOST_PROCESSES, len(charts)))
    parallel = joblib.Parallel(processes, batch_size=1, max_nbytes=None)
    try:
        return parallel(joblib.delayed(chart.files)(notice, formats) for chart in charts)
    finally:
        if processes > 1:  # they would otherwise idle for minutes, and hold up the exit of a parent that waits for them
            get_reusable_executor(reuse=True).shutdown()


def colour(index: int, count: int) -> str:
    """The colour of one of `count` ordered groups."""
    if count <= len(COLOURS):
        return COLOURS[index]
    return matplotlib.colors.to_hex(matplotlib.colormaps["viridis"](0.9 * index / (count - 1)))


def line_of(shade: str) -> Any:
    """Ordered groups beyond the palette differ in lightness instead."""
    return LINES[COLOURS.index(shade)] if shade in COLOURS else "-"


def marker_of(shade: str) -> str:
    return MARKERS[COLOURS.index(shade)] if shade in COLOURS else "o"
