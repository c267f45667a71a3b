"""Which moves of a larger model stand for each of a smaller one's, where several states may share a hazard."""

from collections.abc import Iterator, Mapping

from ltrc_pp.formulas.panel import State
from ltrc_pp.inference.fitted import FittedModel

Counterparts = Mapping[str, list[str]]


def own_names(fitted: FittedModel) -> dict[str, list[str]]:
    """Each cause as its own counterpart."""
    return {name: [name] for name in fitted.cause_names}


def counterparts(small: FittedModel, large: FittedModel) -> Counterparts:
    """For each cause of the smaller model, the larger's moves that make it up, or else just its own name."""
    names = own_names(small)
    large_ways = _ways(large)
    for name, ways in _ways(small).items():
        parts = [part for part in large_ways if large_ways[part] <= ways]
        if {way for part in parts for way in large_ways[part]} == ways:
            names[name] = parts
    return names


def labels_under(fitted: FittedModel, names: Counterparts) -> dict[str, list[str]]:
    """For each label of a model's parameters, those that it has under the names of its causes' counterparts."""
    table = fitted.structure.table
    labels = {label: [label] for label in table.labels}
    for cause, block in zip(fitted.cause_names, table.by_part(table.blocks).hazards):
        for variable in block.variables:
            for label in variable.labels:
                labels[label] = [name + label.removeprefix(cause) for name in names[cause]]
    return labels


def obstacles_in_moves(small: FittedModel, large: FittedModel) -> Iterator[str]:
    """The reasons for which the smaller model's moves are not the larger's with some hazards made equal."""
    names = counterparts(small, large)
    large_ways = _ways(large)
    for cause, (name, ways) in zip(small.design.formulas.causes, _ways(small).items()):
        if names[name] != [name] and (cause.frailty or cause.groups):
            yield f"the frailty or the effects of groups of '{name}' belong to no one move of that name in the larger"
        if names[name] == [name] and large_ways.get(name, ways) != ways:
            yield f"they differ in the states that '{name}' moves between"


def _ways(fitted: FittedModel) -> dict[str, set[tuple[State, State]]]:
    """Each move's pairs of a source and a target. A model without `states` has none."""
    diagram = fitted.design.formulas.diagram
    if not diagram.panel:
        return {}
    return {
        fitted.cause_names[cause]: {(source, target) for source in sources}
        for cause, (sources, target) in diagram.transitions.items()
    }
