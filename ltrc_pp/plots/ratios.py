"""Hazard ratios: a forest of terms, and a curve over a marker or over time."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.parameters import ParameterAnswers, first_results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.arrays import Array
from ltrc_pp.errors import closest
from ltrc_pp.inference.comparison import without_levels
from ltrc_pp.inference.results import Kind
from ltrc_pp.inference.term_spread import term_sds
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes

_SYMBOLS = "soD^v"  # matplotlib's markers, one for each fit in a forest
_ROW_SHARE = 0.7  # of the distance between two terms, over which the fits are spread
_NO_SD = 1e-12  # a term with no larger a standard deviation is the same for all


class _Row(NamedTuple):
    """A coefficient of a hazard, in the first fit that has it."""

    fit: ParameterAnswers
    cause: int
    column: int
    prefix: str  # that names its cause, if there are several
    term: str  # as the user spelled it
    names: tuple[str, ...]  # by which it can be chosen, without spaces


class _Change(NamedTuple):
    """The change in a term that its hazard ratio is for."""

    size: float = 1.0
    suffix: str = ""  # that says so after the term's name


def hazard_ratios(
    fit: ParameterAnswers | Mapping[str, ParameterAnswers],
    *,
    terms: Sequence[str] | Mapping[str, str] | None = None,
    per: Mapping[str, float | Literal["sd"]] | None = None,
    level: float = 0.95,
    kind: Kind | None = None,
    bootstrap: Bootstrap | None = None,
    posterior: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a forest of hazard ratios.

    Parameters
    ----------
    fit : JointFit, PooledFit, or dict of them by name
        Several are set side by side.
    terms : list or dict of str, optional
        Which to show, and in which order: each a term such as `"value(bili)"`, or a label of `params`. A factor stands
        for all of its levels. A dict gives them new names.
    per : dict, optional
        The change that a term's ratio is for, in place of one unit: a number, as in `{"age": 10}`, or `"sd"` for its
        standard deviation among the subjects when they first were at risk, in the first fit that has it.
    level, kind, bootstrap, posterior : optional
        As in `JointFit.summary`. For several fits, `bootstrap` and `posterior` take dicts by name.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fits = dict(fit) if isinstance(fit, Mapping) else {"": fit}
    if not fits or not all(isinstance(value, ParameterAnswers) for value in fits.values()):
        raise TypeError("Pass a fit, or a dict of fits by name.")
    rows = _rows(list(fits.values()))
    names = _named(rows, terms)
    changes = _changes(rows, per or {})
    labels = list(names)

    height = 1.1 + (0.2 + 0.2 * len(fits)) * len(names)
    ax = style.prepare(ax, f"Hazard ratio, with {level:.0%} interval", "", height=height)
    ax.axvline(1, **style.REFERENCE)
    gap = _ROW_SHARE / len(fits)
    lines = []
    for place, (fit_name, answers) in enumerate(fits.items()):
        if isinstance(fit, Mapping):
            draws = {"bootstrap": _of_fit(bootstrap, fit_name), "posterior": _of_fit(posterior, fit_name)}
        else:
            draws = {"bootstrap": bootstrap, "posterior": posterior}
        table = answers.summary(level, kind=kind, **draws)
        shown = [label for label in labels if label in table.index]
        offset = gap * (place - (len(fits) - 1) / 2)
        heights = np.array([labels.index(label) for label in shown]) + offset
        sizes = np.array([changes[label].size for label in shown])
        ratios = np.exp(table.loc[shown, ["estimate", "lower", "upper"]].to_numpy() * sizes[:, None])
        ratios[:, 1:] = np.sort(ratios[:, 1:])  # a negative change swaps the limits
        lines += _draw_ratios(ax, ratios, heights, place=place, label=str(fit_name))
    style.label_rows(ax, [name + changes[label].suffix for label, name in names.items()])
    style.ratio_axis(ax, "x")
    if len(fits) > 1:
        style.legend(ax, lines, ncols=2, **style.ABOVE)
    return ax


def _draw_ratios(ax: Axes, ratios: Array, heights: Array, *, place: int, label: str) -> list[Any]:
    """Draw the ratios and limits (terms, 3) of the fit at some place, and print them in the right margin."""
    estimates, lower, upper = ratios.T
    colour = style.nth_colour(place)
    ax.hlines(heights, lower, upper, color=colour)
    lines: list[Any] = ax.plot(estimates, heights, _SYMBOLS[place % len(_SYMBOLS)], color=colour, label=label)
    for height, values in zip(heights, ratios):
        ax.text(1.02, height, _interval_text(values), transform=ax.get_yaxis_transform(), va="center")
    return lines


def hazard_ratio_curve(
    fit: PopulationCurves,
    at: Any,
    versus: Any,
    *,
    times: ArrayLike | None = None,
    cause: str | None = None,
    level: float = 0.95,
    kind: Kind | None = None,
    bootstrap: Bootstrap | None = None,
    posterior: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a hazard ratio over time, or over a marker or a covariate, with a pointwise band.

    With several `times` there is a curve over them for each profile. Otherwise the curve is over the column of `at`
    that has the most values, as in `{"value(bili)": np.linspace(-1, 3, 40)}`.

    Parameters
    ----------
    fit : JointFit or PooledFit
    at, versus, times, cause, level, kind, bootstrap, posterior
        As in `JointFit.hazard_ratio`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    intervals: dict[str, Any] = {"level": level, "kind": kind, "bootstrap": bootstrap, "posterior": posterior}
    table = fit.hazard_ratio(at, versus, times=times, cause=cause, **intervals)
    formulas = first_results_of(fit).fitted.design.formulas
    length = 1 if times is None else np.size(times)
    if length == 1:
        if times is not None:
            table = table.drop(columns="time")
        table, along, length = _along_a_column(table)
        label = formulas.as_written(along)
    else:
        along = "time"
        label = formulas.time
    ax = style.prepare(ax, label, "Hazard ratio" if cause is None else f"Hazard ratio of {cause}")
    style.profile_bands(ax, table, length, ["hazard_ratio", "lower", "upper"], along=along)
    ax.axhline(1, **style.REFERENCE)
    style.ratio_axis(ax, "y")
    return ax


def _along_a_column(table: pd.DataFrame) -> tuple[pd.DataFrame, str, int]:
    """Hazard ratios in order of their curves, the numeric column of `at` with the most values, and how many it has."""
    refusal = ValueError(
        "A curve needs several `times`, or several numbers for one column of `at`, the same for each "
        "combination of the others."
    )
    keys = table.iloc[:, : table.columns.get_loc("hazard_ratio")]
    counts = keys.select_dtypes("number").nunique()
    if not len(counts) or counts.max() < 2:
        raise refusal
    along = counts.idxmax()
    length = int(counts.max())
    others = [name for name in keys if name != along]
    if others and (table.groupby(others).size() != length).any():
        raise refusal
    if len(table) % length:
        raise refusal
    return table.sort_values(others, kind="stable"), along, length


def _rows(fits: Sequence[ParameterAnswers]) -> dict[str, _Row]:
    """All fits' hazard coefficients, by label."""
    cause_names = {name for fit in fits for name in first_results_of(fit).fitted.cause_names}
    rows: dict[str, _Row] = {}
    for fit in fits:
        fitted = first_results_of(fit).fitted
        variables = [variable for variable in fitted.structure.table.variables if variable.role == "hazard"]
        for cause, (name, variable) in enumerate(zip(fitted.cause_names, variables)):
            prefix = f"{name}: " if len(cause_names) > 1 else ""
            columns = variable.entries - fitted.structure.places.hazards[cause].start
            for column, label, term in zip(columns, variable.labels, variable.terms):
                written = fitted.design.formulas.as_written(term)
                spellings = [term, without_levels(term), written, without_levels(written)]
                spellings += [f"{variable.spelled}[{spelling}]" for spelling in spellings]
                names = tuple(_without_spaces(spelling) for spelling in spellings)
                rows.setdefault(label, _Row(fit, cause, column, prefix=prefix, term=written, names=names))
    if not rows:
        raise ValueError("No hazard has a term, so there is no hazard ratio to plot.")
    return rows


def _labels_of(rows: Mapping[str, _Row], term: str) -> list[str]:
    """The labels of the coefficients that a term stands for."""
    labels = [label for label, row in rows.items() if _without_spaces(term) in row.names]
    if not labels:
        known = [row.term for row in rows.values()]
        raise ValueError(f"No hazard has the term '{term}'. {closest(str(term), known)}")
    return labels


def _named(rows: Mapping[str, _Row], terms: Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    """The labels of the rows that are shown, each with its name."""
    if terms is None:
        return {label: row.prefix + row.term for label, row in rows.items()}
    if isinstance(terms, str):
        terms = [terms]
    names: dict[str, str] = {}
    for term in terms:
        chosen = {label: rows[label] for label in _labels_of(rows, term)}
        if isinstance(terms, Mapping):
            names |= _renamed(chosen, str(terms[term]))
        else:
            names |= {label: row.prefix + row.term for label, row in chosen.items()}
    return names


def _renamed(rows: Mapping[str, _Row], name: str) -> dict[str, str]:
    """A user's name for some rows, with the cause and the level wherever those tell them apart."""
    differ_in_cause = len({row.prefix for row in rows.values()}) > 1
    differ_in_level = len({row.term for row in rows.values()}) > 1
    names = {}
    for label, row in rows.items():
        names[label] = row.prefix + name if differ_in_cause else name
        if differ_in_level:
            level = row.term.removeprefix(without_levels(row.term)).replace("[T.", "[")
            names[label] += f" {level}"
    return names


def _changes(rows: Mapping[str, _Row], per: Mapping[str, float | str]) -> dict[str, _Change]:
    """The change that each row's ratio is for: one unit, unless `per` says otherwise."""
    changes = dict.fromkeys(rows, _Change())
    for term, unit in per.items():
        for label in _labels_of(rows, term):
            if unit == "sd":
                row = rows[label]
                sd = float(term_sds(first_results_of(row.fit), row.cause)[row.column])
                if not sd > _NO_SD:
                    raise ValueError(f"'{term}' is the same for all when they first are at risk. Give `per` a number.")
                changes[label] = _Change(sd, f", per SD ({sd:.3g})")
            elif isinstance(unit, Real) and np.isfinite(float(unit)) and unit != 0:
                changes[label] = _Change(float(unit), f", per {unit:g}")
            else:
                raise ValueError(f"`per` takes a number or 'sd' for each term, and '{term}' has {unit!r}.")
    return changes


def _of_fit(by_name: Any, name: str) -> Any:
    """One fit's bootstrap or posterior, among those of several."""
    if by_name is None:
        return None
    if not isinstance(by_name, dict) or name not in by_name:
        raise ValueError("For several fits, `bootstrap` or `posterior` takes a dict with one for each, by name.")
    return by_name[name]


def _without_spaces(text: str) -> str:
    return "".join(str(text).split())


def _interval_text(values: Array) -> str:
    """A ratio and its limits, as in "1.50 (1.10–2.05)"."""
    if not np.isfinite(values).all():
        return "not determined"
    estimate, lower, upper = map(_ratio_text, values)
    return f"{estimate} ({lower}–{upper})"


def _ratio_text(value: float) -> str:
    if 0.1 <= value < 100:
        return f"{value:.2f}"
    if 100 <= value < 1e4:
        return f"{value:.0f}"
    return f"{value:.2g}"
