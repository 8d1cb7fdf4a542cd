"""What all figures share: colours, safe labels and saving."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import imsave

from .._core.errors import one_of
from .._core.files import PathLike, atomic

# Okabe and Ito's palette, which stays distinct under colour blindness. Lines also differ in dash.
COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
DASHES = ["-", "--", "-.", ":"]
MARKERS = ["o", "s", "^", "D", "v", "P"]
FORMATS = ("png", "svg", "pdf")
DPI = 150


class Picture(Figure):
    """A figure that shows in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Picture:
    return Picture(figsize=(width, height), layout="constrained")


Canvas = Callable[[float, float], FigureBase]  # makes room of that width and height


def in_rows(rows: Mapping[str, Callable[[Canvas], object]]) -> Picture:
    """One figure of several, each under its title, if it has one. A lone one is the figure."""
    figure = new_figure(1, 1)
    sizes = []
    grid = figure.add_gridspec(len(rows), 1) if len(rows) > 1 else None
    for row, (title, draw) in enumerate(rows.items()):
        part = figure if grid is None else figure.add_subfigure(grid[row])

        def canvas(width: float, height: float, part: FigureBase = part) -> FigureBase:
            sizes.append((width, height))
            return part

        draw(canvas)
        if title and grid is not None:
            heading = " · ".join(filter(None, [text(title), part.get_suptitle()]))
            part.suptitle(heading, fontsize=10, fontweight="bold", x=0.01, ha="left")
    widths, heights = zip(*sizes, strict=True)
    if grid is not None:
        grid.set_height_ratios(heights)
    figure.set_size_inches(max(widths), sum(heights))
    return figure


def text(value: Any, most: int = 40) -> str:
    """A user's word as a label: never mathtext, and never too long to lay out."""
    word = f"{value:g}" if isinstance(value, float) else str(value)
    return (word if len(word) <= most else word[: most - 1] + "…").replace("$", r"\$")


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)


def line_style(number: int) -> dict[str, Any]:
    return {"color": COLORS[number % len(COLORS)], "linestyle": DASHES[number % len(DASHES)]}


def saved(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        one_of("A figure's file ending", Path(path).suffix.lower().lstrip("."), FORMATS)
        with atomic(path) as temporary:
            figure.savefig(temporary, dpi=DPI)
    return figure


def rendered(figure: Figure, path: Path | None = None) -> np.ndarray:
    """The RGBA pixels of a figure that has no further use. A PNG at `path` is made from them."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # savefig would go through the figure twice
    pixels = np.asarray(canvas.buffer_rgba())
    if path is not None and path.suffix == ".png":
        imsave(path, pixels, origin="upper", dpi=DPI, pil_kwargs={"compress_level": 2})
    else:
        saved(figure, path)
    return pixels
