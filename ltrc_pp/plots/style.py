"""The look that the figures share. matplotlib is imported on first use, and its settings are left alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array

Axes = Any
# Okabe and Ito's colours, which stay distinct with the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE = PALETTE[0]
RED = PALETTE[1]
GREY = "#666666"
REFERENCE = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}  # a line that marks no effect, or a landmark
ZERO_LINE = {"color": GREY, "linewidth": 0.8}  # the line that residuals and differences scatter about
LITERAL = {"parse_math": False, "usetex": False}  # for the user's own text, in which $ is no formula
ABOVE = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}  # puts a legend over the axes
WIDTH = 6  # of a figure, in inches
HEIGHT = 3.8  # of most figures, in inches
TOP_OF_CHANCES = 1.02  # of an axis of probabilities, which leaves room for a curve at 1

# The ticks of an axis of ratios depend on its range, the upper end over the lower.
_WIDEST_TICKED = 300  # from this range on they are matplotlib's
_WIDEST_FINELY_TICKED = 4
_FINE_TICKS = (1, 1.2, 1.5, 2, 3, 5, 7, 8.5)  # in each power of ten
_COARSE_TICKS = (1, 2, 5)


def nth_colour(index: int, among: Sequence[str] = PALETTE) -> str:
    """The colour of the curve with this number. The colours repeat when they run out."""
    return among[index % len(among)]


def prepare(ax: Axes | None, xlabel: str, ylabel: str, height: float = HEIGHT) -> Axes:
    """The given axes or new ones, labelled and without a box."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(WIDTH, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(xlabel, **LITERAL)
    ax.set_ylabel(ylabel, **LITERAL)
    return ax


def as_panels(ax: Any) -> list[Axes]:
    """One axes, or any nesting of them, as a flat list."""
    return list(np.ravel(np.array(ax, dtype=object)))


def label_rows(ax: Axes, labels: Sequence[str], **options: Any) -> None:
    """Name the rows 0, 1, … of a forest, with the first at the top."""
    ax.set(yticks=np.arange(len(labels)), ylim=(len(labels) - 0.4, -0.6))
    ax.set_yticklabels(labels, **options, **LITERAL)


def second_axis(ax: Axes, label: str, colour: str) -> Axes:
    """Axes on the right that share the time axis."""
    twin = ax.twinx()
    twin.spines[["top", "left"]].set_visible(False)
    twin.set_ylabel(label, color=colour, **LITERAL)
    twin.tick_params(axis="y", colors=colour)
    return twin


def legend(ax: Axes, lines: list[Any], **options: Any) -> None:
    """A legend of lines that are labelled with the user's own text, even if that starts with an underscore."""
    labelled, _ = ax.get_legend_handles_labels()
    handles = [handle for handle in labelled if handle not in lines] + lines
    # matplotlib drops a label that starts with an underscore, so the texts are set afterwards.
    box = ax.legend(handles, ["label"] * len(handles), frameon=False, **options)
    box.get_title().set(**LITERAL)
    for text, handle in zip(box.get_texts(), handles):
        text.set(text=handle.get_label(), **LITERAL)


def band(ax: Axes, x: Array, curve: Any, colour: str, label: str | None = None, drawstyle: str = "default") -> None:
    """Draw a curve that has three rows: an estimate, a lower and an upper limit."""
    estimate, lower, upper = curve
    step = None if drawstyle == "default" else drawstyle.removeprefix("steps-")
    ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0, step=step)
    ax.plot(x, estimate, color=colour, label=label, drawstyle=drawstyle)


def curve_of(table: Any, columns: Sequence[str] = ("estimate", "lower", "upper")) -> Array:
    """A table's estimates and limits, as `band` takes them."""
    return np.transpose(table[list(columns)].to_numpy())


def profile_bands(
    ax: Axes, table: Any, length: int, columns: list[str], drawstyle: str = "default", along: str = "time"
) -> None:
    """Draw a band for each `length` rows of a table, labelled by the leading columns that tell them apart."""
    first_number = "time" if "time" in table else columns[0]
    keys = table.iloc[::length, : table.columns.get_loc(first_number)].drop(columns=along, errors="ignore")
    keys = keys.loc[:, keys.nunique() > 1]
    earlier_bands = len(ax.collections)
    earlier_lines = len(ax.lines)
    for index in range(len(keys)):
        rows = table.iloc[index * length : (index + 1) * length].sort_values(along)
        colour = nth_colour(earlier_bands + index)
        band(ax, rows[along], curve_of(rows, columns), colour, label=_profile_label(keys, index), drawstyle=drawstyle)
    if len(keys.columns):
        legend(ax, list(ax.lines[earlier_lines:]))


def _profile_label(keys: Any, row: int) -> str:
    """One row of a table as "arm = drug, x = 1". A state goes by its name alone."""
    parts = []
    for name, values in keys.items():
        value = str(values.iloc[row])
        parts.append(value if name == "state" else f"{name} = {value}")
    return ", ".join(parts)


def ratio_axis(ax: Axes, name: str) -> None:
    """Put the "x" or the "y" axis on the log scale, with round numbers as its ticks."""
    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    low, high = axis.get_view_interval()
    axis.set_major_formatter("{x:g}")
    if high / low < _WIDEST_TICKED:
        steps = _COARSE_TICKS if high / low > _WIDEST_FINELY_TICKED else _FINE_TICKS
        ticks = np.outer(10.0 ** np.arange(-3, 3), steps).ravel()
        axis.set_ticks(ticks[(ticks >= low) & (ticks <= high)])
    axis.set_tick_params(which="minor", label1On=False)


def note(ax: Axes, text: str) -> None:
    """Say under the axis, and under any earlier note, what the figure leaves out."""
    earlier_notes = [written for written in ax.texts if written.get_gid() == "note"]
    above = earlier_notes[-1] if earlier_notes else ax.xaxis.label
    place = {"xy": (0.5, 0), "xycoords": above, "xytext": (0, -4), "textcoords": "offset points"}
    ax.annotate(text, **place, ha="center", va="top", fontsize="small", color=GREY, gid="note", **LITERAL)


def round_values(low: float, high: float, most: int) -> Array:
    """Evenly spaced round numbers that reach two limits, or just past them."""
    from matplotlib.ticker import MaxNLocator

    return np.asarray(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
