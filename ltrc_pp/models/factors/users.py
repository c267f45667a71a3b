"""`Factor`, which users subclass, and one of theirs as it was when the model was made."""

import inspect
from collections.abc import Mapping, Sequence
from itertools import combinations
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.factors import FactorFormula
from ltrc_pp.graph.frozen import PickledByValue, frozen
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.traced import Traced, for_each_element
from ltrc_pp.models.families.base import listed_arguments, with_what_it_names
from ltrc_pp.models.parameters.transforms import POSITIVE, first_entries, parameter_of, parameter_state


class Factor:
    """A further term of a subject's log-density given their random effects: the density of one more column.

    Subclass this, write `log_density`, and pass an instance in `JointModel(factors=[...])`. The first argument of
    `log_density` is named after the column that holds the outcome, in which a gap means that it was not measured. Of
    its other arguments, those in `reads` are terms of the model and those in `columns` come from the tables. The rest
    become parameters, named after the outcome (`score_sigma`), whose defaults are where the search for them starts.

    Attributes
    ----------
    reads : dict of str
        The term that each of some arguments stands for, at the time of the outcome: `"value(y)"`, `"slope(y)"`,
        `"area(y)"`, `"trend(y)"`, `"deviation(y)"`, `"effect(y, 0)"` or `"frailty(cause)"`, with any lag or window.
    time : float or str, optional
        For one outcome per subject, in `subjects`: when it was recorded, or the column that says so. Without it the
        outcomes are in `visits`, each at its row's time. A prediction reads those up to its landmark.
    columns : tuple of str
        The arguments that are columns of numbers or truth values, in either table.
    unbounded : tuple of str
        The parameters that may be negative.
    probabilities : tuple of str
        The parameters that lie between 0 and 1. All others are positive.
    outcome : str, optional
        The column of outcomes, if the first argument has another name.

    Examples
    --------
    >>> import pymc as pm
    >>> class Biopsy(Factor):
    ...     reads = {"level": "value(bili)"}
    ...     unbounded = ("intercept", "loading")
    ...
    ...     def log_density(self, cirrhosis, level, intercept, loading):
    ...         return pm.logp(pm.Bernoulli.dist(logit_p=intercept + loading * level), cirrhosis)
    """

    reads: Mapping[str, str] = {}
    time: str | float | None = None
    outcome: str | None = None
    columns: ClassVar[tuple[str, ...]] = ()
    unbounded: ClassVar[tuple[str, ...]] = ()
    probabilities: ClassVar[tuple[str, ...]] = ()

    def log_density(self, outcome: Tensor, *arguments: Any, **named: Any) -> Tensor:
        """Return the log-density of one outcome, constants included, as a PyTensor expression of single numbers."""
        raise NotImplementedError("A factor must define log_density(self, outcome, ...).")

    def random(self, rng: np.random.Generator, *arguments: Any, **named: Any) -> Array:
        """Return an outcome for each element, for `simulate`. It may name any arguments that follow the outcome."""
        raise NotImplementedError(f"Define {type(self).__name__}.random(self, rng, ...) to draw its outcomes.")


class TracedFactor(PickledByValue):
    """A user's factor. Its density is traced, and takes the outcome, the terms, the columns and then the parameters."""

    def __init__(self, factor: Factor) -> None:
        self.name = type(factor).__name__
        first, *others = _arguments_of(factor)
        listed = {
            kind: listed_arguments(kind, getattr(factor, kind), others)
            for kind in ("reads", "columns", "unbounded", "probabilities")
        }
        _check_roles(self.name, listed)
        reads = {name: factor.reads[name] for name in others if name in listed["reads"]}
        columns = tuple(name for name in others if name in listed["columns"])
        self.formula = FactorFormula(factor.outcome or first, _time_of(factor), columns, reads)

        ranges = _Ranges(listed["unbounded"], listed["probabilities"])
        self.parameters = tuple(parameter_of(ranges, name) for name in others if name not in (*reads, *columns))
        self.first_entries = first_entries(factor.log_density, self.parameters)
        self.arguments = (*reads, *columns, *(parameter.name for parameter in self.parameters))

        def of_numbers(outcome: Tensor, *values: Tensor) -> Tensor:
            return _one_number(self.name, factor.log_density(outcome, **dict(zip(self.arguments, values))))

        self.traced = Traced(lambda *vectors: for_each_element(of_numbers, *vectors), [1] * (1 + len(others)))
        self.has_random = type(factor).random is not Factor.random
        self._copy = frozen(factor)

    @property
    def state(self) -> dict[str, Any]:
        """What a file holds of it, so that one which reads something else is not taken for it."""
        formula = self.formula
        return {
            "outcome": formula.outcome,
            "time": formula.time,
            "reads": ["".join(text.split()) for text in formula.reads.values()],
            "columns": list(formula.columns),
            "parameters": parameter_state(self.parameters),
        }

    def random(self, rng: Any, arguments: Sequence[Array]) -> Array:
        """An outcome for each element of the arguments, which are vectors of one length."""
        drawn = np.asarray(with_what_it_names(self._copy.random, rng, dict(zip(self.arguments, arguments))), float)
        if drawn.shape != arguments[0].shape:
            raise FormulaError(f"{self.name}.random must return one outcome for each element of its arguments.")
        return drawn

    def check_parameters(self, column_names: Sequence[str]) -> None:
        """Refuse a parameter that has a column's name, unless a default or a list says that it is one."""
        for name, transform, _ in self.parameters:
            if name in column_names and transform == POSITIVE and name not in self.first_entries:
                raise FormulaError(
                    f"In {self.name}.log_density, `{name}` could be the column of that name or a parameter. List it "
                    "in `columns`, or give it a default to estimate it."
                )


class _Ranges(NamedTuple):
    """The parameters that are not positive."""

    unbounded: tuple[str, ...]
    probabilities: tuple[str, ...]


def read_factors(factors: Sequence[Factor]) -> tuple[TracedFactor, ...]:
    """The argument `factors`, with each as it is now."""
    if not isinstance(factors, Sequence) or not all(isinstance(factor, Factor) for factor in factors):
        raise TypeError("`factors` is a list of instances of subclasses of lp.Factor, such as [Biopsy()].")
    return tuple(map(TracedFactor, factors))


def _arguments_of(factor: Factor) -> tuple[str, ...]:
    arguments = inspect.signature(factor.log_density).parameters.values()
    if not arguments or any(argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD) for argument in arguments):
        raise FormulaError(f"{type(factor).__name__} must define log_density(self, outcome, ...) with named arguments.")
    if not isinstance(factor.reads, Mapping) or not all(isinstance(text, str) for text in factor.reads.values()):
        raise FormulaError("A factor's `reads` is a dict of terms by argument, such as {'level': 'value(y)'}.")
    return tuple(argument.name for argument in arguments)


def _check_roles(name: str, listed: Mapping[str, Sequence[str]]) -> None:
    if not listed["reads"]:
        raise FormulaError(
            f"{name} reads nothing of the random effects, so it has no bearing on the rest of the model. Say what an "
            "argument stands for, as in reads = {'level': 'value(y)'}."
        )
    for (kind, names), (other_kind, other_names) in combinations(listed.items(), 2):
        for argument in set(names) & set(other_names):
            raise FormulaError(f"{name} lists '{argument}' in both `{kind}` and `{other_kind}`. Keep one.")


def _time_of(factor: Factor) -> str | float | None:
    time = factor.time
    if time is None or isinstance(time, str):
        return time
    if not isinstance(time, Real) or not np.isfinite(time):
        raise FormulaError(f"A factor's `time` is a number or the name of a column, not {time!r}.")
    return float(time)


def _one_number(name: str, log_density: Any) -> Tensor:
    is_number = isinstance(log_density, pt.TensorVariable) and log_density.ndim == 0
    if not is_number or hasattr(getattr(log_density.owner, "op", None), "ndim_supp"):  # the latter is a distribution
        raise FormulaError(f"{name}.log_density must return one log-density, such as pm.logp(distribution, outcome).")
    return log_density
