"""Hazard ratios: a forest of terms, and a curve over a marker or over time."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ltrc_pp.answers.bootstrap import Bootstrap
from ltrc_pp.answers.parameters import ParameterAnswers, first_results_of
from ltrc_pp.answers.population import PopulationCurves
from ltrc_pp.errors import closest
from ltrc_pp.inference.comparison import without_levels
from ltrc_pp.inference.results import Kind
from ltrc_pp.inference.term_spread import term_sds
from ltrc_pp.plots import style
from ltrc_pp.plots.style import Axes


class _Row(NamedTuple):
    """A coefficient of a hazard, in the first fit that has it."""

    fit: ParameterAnswers
    cause: int
    column: int
    prefix: str  # its cause, if there are several
    term: str  # as the user spelled it
    names: tuple[str, ...]  # by which it can be chosen, without spaces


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
    if not fits or not all(isinstance(each, ParameterAnswers) for each in fits.values()):
        raise TypeError("Pass a fit, or a dict of fits by name.")
    rows = _rows(list(fits.values()))
    names, units = _named(rows, terms), _units(rows, per or {})
    gap = 0.7 / len(fits)
    ax = style.prepare(ax, f"Hazard ratio, with {level:.0%} interval", "", 1.1 + (0.2 + 0.2 * len(fits)) * len(names))
    ax.axvline(1, **style.REFERENCE)
    lines = []
    for place, (name, own) in enumerate(fits.items()):
        given = (_own(each, name, isinstance(fit, Mapping)) for each in (bootstrap, posterior))
        table = own.summary(level, kind=kind, bootstrap=next(given), posterior=next(given))
        shown = [label for label in names if label in table.index]
        heights = np.array([list(names).index(label) for label in shown]) + gap * (place - (len(fits) - 1) / 2)
        scales = np.array([units.get(label, (1.0, ""))[0] for label in shown])
        ratios = np.exp(table.loc[shown, ["estimate", "lower", "upper"]].to_numpy() * scales[:, None])
        ratios[:, 1:], colour = np.sort(ratios[:, 1:]), style.PALETTE[place % len(style.PALETTE)]
        ax.hlines(heights, ratios[:, 1], ratios[:, 2], color=colour)
        lines += ax.plot(ratios[:, 0], heights, "soD^v"[place % 5], color=colour, label=str(name))
        for height, values in zip(heights, ratios):
            text = "{} ({}–{})".format(*map(_ratio, values)) if np.isfinite(values).all() else "not determined"
            ax.text(1.02, height, text, transform=ax.get_yaxis_transform(), va="center")
    ax.set(yticks=np.arange(len(names)), ylim=(len(names) - 0.4, -0.6))
    ax.set_yticklabels([name + units.get(label, (1.0, ""))[1] for label, name in names.items()], **style.LITERAL)
    style.ratio_axis(ax, "x")
    if len(fits) > 1:
        style.legend(ax, lines, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return ax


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
    how: dict[str, Any] = {"level": level, "kind": kind, "bootstrap": bootstrap, "posterior": posterior}
    table, formulas = (
        fit.hazard_ratio(at, versus, times=times, cause=cause, **how),
        first_results_of(fit).fitted.design.formulas,
    )
    along, length, label = "time", np.size(times), formulas.time  # type: ignore[arg-type]
    if length == 1:
        table = table.drop(columns="time") if times is not None else table
        keys = table.iloc[:, : table.columns.get_loc("hazard_ratio")]
        counts = keys.select_dtypes("number").nunique()
        along, length = (counts.idxmax(), int(counts.max())) if len(counts) else ("", 1)
        others = [name for name in keys if name != along]
        if length < 2 or (others and (table.groupby(others).size() != length).any()) or len(table) % length:
            raise ValueError(
                "A curve needs several `times`, or several numbers for one column of `at`, the same for each "
                "combination of the others."
            )
        table, label = table.sort_values(others, kind="stable"), formulas.as_written(along)
    ax = style.prepare(ax, label, "Hazard ratio" if cause is None else f"Hazard ratio of {cause}")
    style.profile_bands(ax, table, length, ["hazard_ratio", "lower", "upper"], along=along)
    ax.axhline(1, **style.REFERENCE)
    style.ratio_axis(ax, "y")
    return ax


def _rows(fits: Sequence[ParameterAnswers]) -> dict[str, _Row]:
    """All fits' hazard coefficients, by label."""
    rows: dict[str, _Row] = {}
    several = len({name for fit in fits for name in first_results_of(fit).fitted.cause_names}) > 1
    for fit in fits:
        fitted = first_results_of(fit).fitted
        variables = [each for each in fitted.structure.table.variables if each.role == "hazard"]
        for cause, (name, variable) in enumerate(zip(fitted.cause_names, variables)):
            columns = variable.entries - fitted.structure.places.hazards[cause].start
            for column, label, term in zip(columns, variable.labels, variable.terms):
                written = fitted.design.formulas.as_written(term)
                terms = [spelling for own in (term, written) for spelling in (own, without_levels(own))]
                names = [*terms, *(f"{variable.spelled}[{own}]" for own in terms)]
                row = _Row(fit, cause, column, f"{name}: " * several, written, tuple(map(_bare, names)))
                rows.setdefault(label, row)
    if not rows:
        raise ValueError("No hazard has a term, so there is no hazard ratio to plot.")
    return rows


def _chosen(rows: Mapping[str, _Row], term: str) -> list[str]:
    if labels := [label for label, row in rows.items() if _bare(term) in row.names]:
        return labels
    raise ValueError(f"No hazard has the term '{term}'. {closest(str(term), [row.term for row in rows.values()])}")


def _named(rows: Mapping[str, _Row], terms: Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    """The rows that are shown, each with its name. A name for several is followed by what tells them apart."""
    if terms is None:
        return {label: row.prefix + row.term for label, row in rows.items()}
    names = {}
    for term in [terms] if isinstance(terms, str) else terms:
        labels = _chosen(rows, term)
        causes, columns = ({getattr(rows[label], part) for label in labels} for part in ("prefix", "term"))
        for label, row in ((label, rows[label]) for label in labels):
            if isinstance(terms, Mapping):
                level = row.term.removeprefix(without_levels(row.term)).replace("[T.", "[")
                names[label] = row.prefix * (len(causes) > 1) + str(terms[term]) + f" {level}" * (len(columns) > 1)
            else:
                names[label] = row.prefix + row.term
    return names


def _units(rows: Mapping[str, _Row], per: Mapping[str, float | str]) -> dict[str, tuple[float, str]]:
    """The change that each ratio is for, and how its name says so."""
    units = {}
    for term, unit in per.items():
        for label in _chosen(rows, term):
            if unit == "sd":
                row = rows[label]
                if not (sd := float(term_sds(first_results_of(row.fit), row.cause)[row.column])) > 1e-12:
                    raise ValueError(f"'{term}' is the same for all when they first are at risk. Give `per` a number.")
                units[label] = sd, f", per SD ({sd:.3g})"
            elif isinstance(unit, Real) and np.isfinite(float(unit)) and unit != 0:
                units[label] = float(unit), f", per {unit:g}"
            else:
                raise ValueError(f"`per` takes a number or 'sd' for each term, and '{term}' has {unit!r}.")
    return units


def _own(given: Any, name: str, several: bool) -> Any:
    """One fit's bootstrap or posterior."""
    if given is None or not several:
        return given
    if not isinstance(given, dict) or name not in given:
        raise ValueError("For several fits, `bootstrap` or `posterior` takes a dict with one for each, by name.")
    return given[name]


def _bare(text: str) -> str:
    return "".join(str(text).split())


def _ratio(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value < 100 else f"{value:.0f}" if 100 <= value < 1e4 else f"{value:.2g}"
