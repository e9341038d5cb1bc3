"""The plot style. It is set on each figure, so a user's own Matplotlib settings are left alone.

Margins are fixed in inches: a layout engine would measure every label twice more.
"""

import io
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK, ACCENT, GREY, PALE = "#17324d", "#b8500f", "#667280", "#d5dde6"
GRID = "#e9edf2"
FONT_SIZE = 8
DPI = 100

_SERIES = (
    {"color": INK, "marker": "o", "linestyle": "-"},
    {"color": ACCENT, "marker": "s", "linestyle": "--", "markerfacecolor": "none"},
    {"color": GREY, "marker": "^", "linestyle": ":", "markerfacecolor": "none"},
    {"color": "#2a7f62", "marker": "x", "linestyle": "-."},
)


def series(index: int) -> dict[str, Any]:
    """Keywords for `Axes.plot`: series differ in marker and dash as well as in colour."""
    return {"markersize": 4, "linewidth": 1.2, **_SERIES[index % len(_SERIES)]}


def figure(
    rows: int = 1,
    columns: int = 1,
    *,
    title: str,
    size: tuple[float, float] | None = None,
    left: float = 0.75,
    bottom: float = 0.55,
    top: float = 0.75,
    ticks: bool = True,
) -> tuple["Figure", np.ndarray]:
    """A titled figure and its axes, as a flat array in reading order.

    Parameters
    ----------
    rows, columns
        The grid of panels.
    title
        The figure's title.
    size
        Its width and height, in inches.
    left, bottom, top
        The inches left free beside and below each panel for its labels, and above them all.
    ticks
        If false, the caller labels the axes itself.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    width, height = size or (max(7.0, 4.2 * columns), 0.6 + 3.0 * rows)
    drawn = Figure(figsize=(width, height), dpi=DPI, facecolor="white")
    FigureCanvasAgg(drawn)
    drawn.suptitle(
        plain(title, int(width * 10)),
        x=0.15 / width,
        y=1 - 0.12 / height,
        ha="left",
        fontsize=11,
        fontweight="bold",
        color=INK,
    )
    panel_title, right = 0.3, 0.2
    cell_width, cell_height = width / columns, (height - top + panel_title) / rows
    axes = np.empty(rows * columns, dtype=object)
    for index in range(len(axes)):
        row, column = divmod(index, columns)
        axes[index] = ax = drawn.add_axes(
            (
                (column * cell_width + left) / width,
                ((rows - 1 - row) * cell_height + bottom) / height,
                (cell_width - left - right) / width,
                (cell_height - bottom - panel_title) / height,
            )
        )
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        if ticks:
            ax.tick_params(labelsize=FONT_SIZE, color=GREY, length=3)
            ax.locator_params(nbins=6)
        else:
            ax.set(xticks=[], yticks=[])
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(FONT_SIZE + 1)
            axis.get_offset_text().set_fontsize(FONT_SIZE)
    return drawn, axes


def legend(drawn: "Figure") -> None:
    """One line under the title, with each label of the figure's panels once."""
    handles = {
        label: handle
        for ax in drawn.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    width, height = drawn.get_size_inches()
    drawn.legend(
        handles.values(),
        handles.keys(),
        loc="upper left",
        bbox_to_anchor=(0.05 / width, 1 - 0.28 / height),
        ncols=max(len(handles), 1),
        frameon=False,
        fontsize=FONT_SIZE,
    )


def plain(text: object, limit: int = 40) -> str:
    """A user's text as a label: one line of at most `limit` characters, and never mathtext.

    A character that the font lacks is shown by its code point, so such names stay distinct.
    """
    glyphs = _glyphs()
    line = "".join(
        c if ord(c) in glyphs else ascii(c).strip("'") for c in " ".join(str(text).split())
    )
    if len(line) > limit:
        tail = limit // 3  # long names often differ only at the end
        line = f"{line[: limit - tail - 1]}…{line[len(line) - tail :]}"
    return line.replace("$", r"\$")


@cache
def _glyphs() -> frozenset[int]:
    from matplotlib.font_manager import FontProperties, findfont, get_font

    regular, bold = (
        get_font(findfont(FontProperties(weight=weight))).get_charmap()
        for weight in ("normal", "bold")
    )
    return frozenset(regular.keys() & bold.keys())


def png(drawn: "Figure") -> bytes:
    """The figure as a PNG: the same bytes each time."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    canvas, buffer = FigureCanvasAgg(drawn), io.BytesIO()
    canvas.draw()
    opaque = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    opaque.save(buffer, "PNG", compress_level=2)
    return buffer.getvalue()
