"""The look that the figures share. matplotlib is imported on first use, and its settings are left alone."""

from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import check_level

Axes = Any
# Okabe and Ito's colours, which stay distinct with the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED = PALETTE[:2]
GREY = "#666666"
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
    twin.set_ylabel(label, color=colour)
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


def tails(level: float) -> Array:
    """The probabilities at the two edges of a band."""
    return (1 + np.array([-1, 1]) * check_level(level)) / 2


def band(ax: Axes, x: Array, curve: Any, colour: str, label: str | None = None, steps: bool = False) -> None:
    """Draw an estimate, a lower and an upper limit."""
    ax.fill_between(x, curve[1], curve[2], color=colour, alpha=0.18, linewidth=0, step="post" if steps else None)
    ax.plot(x, curve[0], color=colour, label=label, drawstyle="steps-post" if steps else "default")


def profile_bands(ax: Axes, table: Any, length: int, columns: list[str], steps: bool = False) -> None:
    """Draw a band for each `length` rows of a table, labelled by the columns before `time` that tell them apart."""
    keys, first = table.iloc[::length, : table.columns.get_loc("time")], len(ax.collections)
    keys, drawn = keys.loc[:, keys.nunique() > 1], len(ax.lines)
    for index in range(len(keys)):
        own = table.iloc[index * length : (index + 1) * length].sort_values("time")
        label = ", ".join(f"{name} = {values.iloc[index]}" for name, values in keys.items())
        band(ax, own["time"], own[columns].to_numpy().T, PALETTE[(first + index) % len(PALETTE)], label, steps)
    if keys.shape[1]:
        legend(ax, list(ax.lines[drawn:]))


def binned_means(ax: Axes, x: Array, y: Array) -> None:
    """Draw the mean of y, with two standard errors, in bins of x of equal size."""
    bins = np.array_split(np.argsort(x), int(np.clip(len(x) // 25, 1, 10)))
    errors = [2 * y[own].std() / np.sqrt(len(own)) for own in bins]
    means = [x[own].mean() for own in bins], [y[own].mean() for own in bins]
    ax.errorbar(*means, errors, color=RED, marker="o", markersize=4, label="Binned mean ± 2 SE")
