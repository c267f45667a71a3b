"""The look that the figures share. matplotlib is imported on first use, and its settings are left alone."""

from typing import Any

import numpy as np

from ltrc_pp.arrays import Array

Axes = Any
# Okabe and Ito's colours, which stay distinct with the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED = PALETTE[:2]
GREY = "#666666"
REFERENCE = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}  # a line that marks no effect, or a landmark
LITERAL = {"parse_math": False, "usetex": False}  # for the user's own text, in which $ is no formula


def prepare(ax: Axes | None, xlabel: str, ylabel: str, height: float = 3.8) -> Axes:
    """The given axes or new ones, labelled and without a box."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(xlabel, **LITERAL)
    ax.set_ylabel(ylabel, **LITERAL)
    return ax


def second_axis(ax: Axes, label: str, colour: str) -> Axes:
    """Axes on the right that share the time axis."""
    twin = ax.twinx()
    twin.spines[["top", "left"]].set_visible(False)
    twin.set_ylabel(label, color=colour, **LITERAL)
    twin.tick_params(axis="y", colors=colour)
    return twin


def legend(ax: Axes, lines: list[Any], **options: Any) -> None:
    """A legend of lines that are labelled with the user's own text, even if that starts with an underscore."""
    handles = ax.get_legend_handles_labels()[0]
    handles = [each for each in handles if each not in lines] + lines
    box = ax.legend(handles, ["label"] * len(handles), frameon=False, **options)
    box.get_title().set(**LITERAL)
    for text, handle in zip(box.get_texts(), handles):
        text.set(text=handle.get_label(), **LITERAL)


def band(ax: Axes, x: Array, curve: Any, colour: str, label: str | None = None, drawstyle: str = "default") -> None:
    """Draw an estimate, a lower and an upper limit."""
    ax.fill_between(
        x, curve[1], curve[2], color=colour, alpha=0.18, linewidth=0, step=drawstyle.partition("-")[2] or None
    )
    ax.plot(x, curve[0], color=colour, label=label, drawstyle=drawstyle)


def profile_bands(
    ax: Axes, table: Any, length: int, columns: list[str], drawstyle: str = "default", along: str = "time"
) -> None:
    """Draw a band for each `length` rows of a table, labelled by the leading columns that tell them apart."""
    first_number = "time" if "time" in table else columns[0]
    keys = table.iloc[::length, : table.columns.get_loc(first_number)].drop(columns=along, errors="ignore")
    keys, first, drawn = keys.loc[:, keys.nunique() > 1], len(ax.collections), len(ax.lines)
    for index in range(len(keys)):
        own = table.iloc[index * length : (index + 1) * length].sort_values(along)
        label = ", ".join(f"{name} = " * (name != "state") + str(values.iloc[index]) for name, values in keys.items())
        band(ax, own[along], own[columns].to_numpy().T, PALETTE[(first + index) % len(PALETTE)], label, drawstyle)
    if keys.shape[1]:
        legend(ax, list(ax.lines[drawn:]))


def ratio_axis(ax: Axes, name: str) -> None:
    """Put the "x" or the "y" axis on the log scale, with round numbers as its ticks."""
    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    low, high = axis.get_view_interval()
    axis.set_major_formatter("{x:g}")
    if high / low < 300:
        steps = [1, 2, 5] if high / low > 4 else [1, 1.2, 1.5, 2, 3, 5, 7, 8.5]
        ticks = np.outer(10.0 ** np.arange(-3, 3), steps).ravel()
        axis.set_ticks(ticks[(ticks >= low) & (ticks <= high)])
    axis.set_tick_params(which="minor", label1On=False)


def note(ax: Axes, text: str) -> None:
    """Say under the axis, and under any earlier note, what the figure leaves out."""
    above = [ax.xaxis.label, *(written for written in ax.texts if written.get_gid() == "note")][-1]
    place = {"xy": (0.5, 0), "xycoords": above, "xytext": (0, -4), "textcoords": "offset points"}
    ax.annotate(text, **place, ha="center", va="top", fontsize="small", color=GREY, gid="note", **LITERAL)


def round_values(low: float, high: float, most: int) -> Array:
    """Evenly spaced round numbers that reach two limits, or just past them."""
    from matplotlib.ticker import MaxNLocator

    return np.asarray(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
