"""Refusing a user's code that would not mean what it seems to. A saved fit keeps the meaning that it was given."""

import numpy as np

from ltrc_pp.design.design import Design
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.nodes import Constant, CurveCall, MarkerTerm, Node, walk_all
from ltrc_pp.formulas.reads import Reads
from ltrc_pp.graph.probes import Probed, probe_arguments, scattered
from ltrc_pp.models.associations import Association
from ltrc_pp.models.baselines.parametric import Parametric
from ltrc_pp.models.curves import OwnCurve
from ltrc_pp.models.effects.own import OwnDistribution
from ltrc_pp.models.families.own import OwnFamily
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.own_code import own_functions
from ltrc_pp.models.starts.global_starts import default_start
from ltrc_pp.models.structure import Structure

# The sizes of the points at which a function is tried, together and one at a time.
_PROBE_SIZES = (1, 1, 1, 1, 50, 50)
# How much those two values may differ, as a share,
_RELATIVE_ERROR = 1e-6
# and absolutely.
_ABSOLUTE_ERROR = 1e-9
# The shares of its window, or else of the follow-up, at which a weight is tried.
_SHARES_AGO = (np.arange(1000) + 0.5) / 1000


def check_own_code(structure: Structure, design: Design) -> None:
    """Check a new model's associations, curves, families, baselines and distribution."""
    for association in structure.associations:
        _check_association(association)
    for index, marker in enumerate(structure.markers):
        if isinstance(marker.family, OwnFamily) and marker.is_measured:
            _check_defaults(marker, marker.family)
            if index in structure.read_means:
                marker.family.require_mean()
    for cause in structure.causes:
        if isinstance(cause.baseline, Parametric):
            _check_baseline(cause.baseline)
    if isinstance(structure.distribution, OwnDistribution):
        _check_distribution(structure.distribution)
    for label, function in own_functions(structure, design).items():
        _check_elementwise(label, function)
    for formula in design.formulas.markers_and_causes:
        _check_scale_of_vectors(formula.reads, structure)
        for text, term in formula.reads.terms.items():
            _check_weight(text, term, structure, design)


def _check_association(association: Association) -> None:
    if not association.with_defaults:
        return
    argument = association.with_defaults[0]
    raise FormulaError(
        f"The association '{association.name}' has a default for `{argument}`, which could be a fixed value or the "
        f"start of a parameter. To fix it, use functools.partial(function, {argument}=…), or leave the argument out: "
        "a loop's variable is read once, when the model is made. To estimate it, pass the function in `curves`, and "
        f"write {association.name}(value(y)) in the hazard."
    )


def _check_weight(text: str, term: Node, structure: Structure, design: Design) -> None:
    """Refuse a user's weight that is negative, or nowhere positive, at the defaults of its parameters."""
    if not isinstance(term, MarkerTerm) or term.weight is None:
        return
    curve = structure.curves[term.weight.curve]
    if not isinstance(curve, OwnCurve):
        return
    longest_ago = term.window or design.time_scale
    ago = longest_ago * _SHARES_AGO
    arguments = []
    for node in term.weight.arguments:
        if isinstance(node, Constant):
            arguments.append(np.full(len(ago), node.value))
            continue
        parameter = design.formulas.global_parameters[node.place]
        entries = default_start(parameter, structure.curves, design).entries
        arguments.append(entries if parameter.size else np.full(len(ago), entries[0]))
    with np.errstate(all="ignore"):
        weights = np.asarray(curve.traced.probed().function(ago, *arguments))
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise FormulaError(
            f"In '{text}', the weight must be finite and not negative, and somewhere positive, from 0 to "
            f"{longest_ago:g} ago. Keep it so with pt.exp, or give its parameters other defaults."
        )


def _check_scale_of_vectors(reads: Reads, structure: Structure) -> None:
    """Refuse a curve that is linear in its vectors, if all terms that have it have a coefficient too."""
    without_coefficient = set(walk_all(reads.offsets.values()))
    for text, node in reads.factors.items():
        if not isinstance(node, CurveCall) or node in without_coefficient:
            continue
        curve = structure.curves[node.name]
        if isinstance(curve, OwnCurve) and curve.vectors and _grows_with_vectors(curve):
            raise FormulaError(
                f"A term with '{text}' has a coefficient, which cannot be told from the size of "
                f"`{next(iter(curve.vectors))}`. For a product without one, write it inside offset(), as in "
                f"offset({text} * x)."
            )


def _grows_with_vectors(curve: OwnCurve) -> bool:
    """Whether doubling its vectors doubles it."""
    single = curve.probed_at(scale=1.0)
    probes = probe_arguments(single.arguments, single.landmarks)
    values = single.at(probes)
    is_finite = np.isfinite(values)
    doubled = curve.probed_at(scale=2.0).at(probes)
    return bool(values[is_finite].any()) and np.allclose(
        doubled[is_finite], 2 * values[is_finite], rtol=_RELATIVE_ERROR, atol=0
    )


def _check_defaults(marker: MarkerModel, family: OwnFamily) -> None:
    for name, default in family.defaults.items():
        transform = marker.parameter(name).transform
        if name not in marker.given and not transform.allows_start(default):
            raise FormulaError(
                f"The default of `{name}` in {family.name}.log_density is where a fit starts, so it must be one "
                f"number, and {transform.rule}, not {default!r}. List a parameter that may be negative in `unbounded`."
            )


def _check_baseline(baseline: Parametric) -> None:
    if not baseline.columns_listed:
        return
    column = baseline.columns_listed[0]
    raise FormulaError(
        f"{baseline.name} lists '{column}' in `columns`, but a baseline is a function of time alone, and all its other "
        "arguments are estimated. Put a known factor of the hazard in the formula, as in "
        f"offset(log({column})), and groups in strata()."
    )


def _check_distribution(distribution: OwnDistribution) -> None:
    columns = getattr(distribution.code.copy, "columns", ())
    listed = [name for name in distribution.code.names if name in columns]
    if listed:
        raise FormulaError(
            f"{distribution.name} lists '{listed[0]}' in `columns`, but all subjects have one distribution of the "
            "random effects, and all its arguments after `u` are estimated. Write a known value into log_density."
        )


def _check_elementwise(label: str, function: Probed) -> None:
    """The model calls a function on batches of subjects, times and values of b, whose other members are arbitrary."""
    probes = scattered(function.arguments, len(_PROBE_SIZES)) * _PROBE_SIZES
    together = function.at(probes)
    alone = np.concatenate([function.at(probes[:, [index]]) for index in range(probes.shape[1])])
    is_finite = np.isfinite(together) & np.isfinite(alone)
    if not np.allclose(together[is_finite], alone[is_finite], rtol=_RELATIVE_ERROR, atol=_ABSOLUTE_ERROR):
        raise FormulaError(
            f"The value of {label} at one point depends on the other points that it is computed with, as with a "
            "mean() or a max() over its argument. It must be elementwise. Compute such a number beforehand."
        )
