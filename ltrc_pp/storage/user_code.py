"""The user's own classes and functions, which a file names but never holds."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ltrc_pp.design.baselines import BaselineForm
from ltrc_pp.errors import FormulaError, some
from ltrc_pp.graph.traced import open_arguments
from ltrc_pp.models.associations import Association, needs_of, read_associations
from ltrc_pp.models.baselines import BASELINES, as_form
from ltrc_pp.models.baselines.parametric import Baseline
from ltrc_pp.models.curves import BUILT_IN_CURVES, Curve, OwnCurve, read_curves
from ltrc_pp.models.effects import EFFECT_DISTRIBUTIONS, as_distribution, read_distribution
from ltrc_pp.models.effects.base import Distribution
from ltrc_pp.models.effects.own import RandomEffects
from ltrc_pp.models.factors.users import Factor, TracedFactor, read_factors
from ltrc_pp.models.families import FAMILIES, Family, as_family, is_built_in
from ltrc_pp.models.families.own import OwnFamily
from ltrc_pp.models.parameters.transforms import parameter_state
from ltrc_pp.models.processes import BUILT_IN_PROCESSES, OwnProcess, Process, ProcessForm, read_processes


@dataclass(frozen=True)
class UserCode:
    """What the caller supplies on loading. Each method finds one part of a model from what a file says of it."""

    trusted: bool
    family: str | Family | Mapping[str, str | Family]
    associations: Mapping[str, Callable[..., Any]]
    context: Mapping[str, Any]
    baseline: str | Baseline | Mapping[str, str | Baseline] | None = None
    random_effects: str | RandomEffects | None = None
    curves: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    processes: Mapping[str, Process] = field(default_factory=dict)
    factors: Sequence[Factor] = ()

    def __post_init__(self) -> None:
        """Refuse a wrong argument now, or it would look like a fault of the file."""
        for family in _all_given(self.family):
            as_family(family)
        if not isinstance(self.associations, Mapping) or not isinstance(self.context, Mapping):
            raise TypeError("`associations` and `context` are dicts by name, as for JointModel.")
        read_associations(self.associations)
        read_curves(self.curves)
        read_processes(self.processes)
        read_factors(self.factors)
        for baseline in _all_given(self.baseline or "step"):
            as_form(baseline)
        read_distribution(self.random_effects or "normal")

    def find_family(self, marker: str, name: str | None, parameters: Sequence[str]) -> Family | None:
        """A marker's family: the one that a file names, or else the user's own. None unless it has these parameters."""
        family = FAMILIES[name]() if name else self._own_family(marker)
        if family is None or family.parameters != tuple(parameters):
            return None
        return family

    def _own_family(self, marker: str) -> Family | None:
        family = _given_for(self.family, marker)
        if isinstance(family, Family) and not is_built_in(family):
            return OwnFamily(family)
        return None

    def find_baseline(self, cause: str, name: str | None) -> BaselineForm:
        """A cause's form of baseline: the one that a file names, or else the user's own."""
        if name is not None:
            return BASELINES[name]
        baseline = _given_for(self.baseline, cause)
        if not isinstance(baseline, Baseline):
            raise FormulaError(f"'{cause}' has a baseline of your own. Pass it to load() in `baseline`.")
        return as_form(baseline)

    def find_distribution(self, saved_design: Mapping[str, Any], size: int) -> Distribution:
        """The distribution of so many random effects: the one that a file names, or else the user's own."""
        name = saved_design["random_effects"]
        if name is not None:
            return EFFECT_DISTRIBUTIONS[name](size)
        distribution = as_distribution(read_distribution(self.random_effects or "normal"), size)
        saved_parameters = list(saved_design["random_parameters"])
        if not distribution.has_own_code or parameter_state(distribution.parameters) != saved_parameters:
            listed = some(saved_parameters) if saved_parameters else "no parameter"
            raise FormulaError(
                f"The random effects have a distribution of your own, with {listed}. "
                "Pass it to load() in `random_effects`."
            )
        return distribution

    def find_associations(self, saved_needs: Mapping[str, Sequence[str]]) -> tuple[Association, ...]:
        """The user's marker terms that a file names, each of which must take the arguments that it took."""
        functions = {name: function for name, function in self.associations.items() if name in saved_needs}
        associations = read_associations(functions)
        given_needs = needs_of(associations)
        for name, needs in saved_needs.items():
            if given_needs.get(name) != tuple(needs):
                raise FormulaError(
                    f"The fit uses '{name}', a function of {', '.join(needs)}. Pass it to load() in `associations`."
                )
        return associations

    def find_factors(self, saved_factors: Sequence[Mapping[str, Any]]) -> list[TracedFactor]:
        """The user's factors that a file describes, in its order."""
        given = {factor.formula.outcome: factor for factor in read_factors(self.factors)}
        for saved in saved_factors:
            outcome = saved["outcome"]
            if outcome not in given:
                raise FormulaError(f"The fit has a factor of '{outcome}'. Pass it to load() in `factors`.")
            for part, value in given[outcome].state.items():
                if value != saved[part]:
                    raise FormulaError(f"In the fit, the factor of '{outcome}' had {part} {saved[part]}, not {value}.")
        return [given[saved["outcome"]] for saved in saved_factors]

    def find_process(self, name: str, parameters: Sequence[str] | None) -> ProcessForm:
        """A built-in process, or the user's own if a file gives its parameters."""
        if parameters is None:
            return BUILT_IN_PROCESSES[name]
        if name in self.processes:
            form = OwnProcess.of(self.processes[name])
            if parameter_state(form.parameters) == list(parameters):
                return form
        listed = some(parameters) if parameters else "no parameter"
        raise FormulaError(f"The fit uses the process {name}(), with {listed}. Pass it to load() in `processes`.")

    def find_curve(self, name: str, arguments: Sequence[str] | None) -> Curve:
        """A built-in curve, or the user's own if a file gives its arguments."""
        if arguments is None:
            return BUILT_IN_CURVES[name]
        if name in self.curves:
            function = self.curves[name]
            parameters = inspect.signature(function).parameters
            # A file may count an argument that functools.partial has fixed among the curve's, or may not.
            names = tuple(argument.partition("[")[0] for argument in arguments)
            if names in (tuple(parameters), tuple(open_arguments(function))):
                curve = OwnCurve.of(name, function, {argument: parameters[argument].default for argument in names})
                if curve.signature.with_lengths == tuple(arguments):
                    return curve
        raise FormulaError(f"The fit uses the curve {name}({', '.join(arguments)}). Pass it to load() in `curves`.")


def _all_given(argument: Any) -> list[Any]:
    """The values of an argument that is one for all markers or causes, or a dict of them by name."""
    return list(argument.values()) if isinstance(argument, Mapping) else [argument]


def _given_for(argument: Any, name: str) -> Any:
    """What such an argument gives one marker or cause; None if it is left out."""
    return argument.get(name) if isinstance(argument, Mapping) else argument
