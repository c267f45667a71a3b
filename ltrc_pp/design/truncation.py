"""Late entry: Su and Wang's (2012) modified likelihood (2.5), its adjustment, and the conditional (2.4)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.formulas import Formulas


@dataclass(frozen=True)
class Modified:
    """b has its distribution among those who entered, and nothing before entry counts."""

    name: ClassVar[str] = "modified"
    describes: ClassVar[str] = "the enrolled, not the population that they came from"
    if_entry_matters: ClassVar[str] = (
        "This likelihood then biases the association, most of all with few or noisy visits. Use "
        "likelihood='adjusted', or add {entry} to that formula. compare_likelihoods() shows how much it matters."
    )
    method: ClassVar[str] = "the modified likelihood of Su and Wang (2012)"
    follows_entry: ClassVar[bool] = False  # whether b has parameters for how it depends on entry

    def before_entry(self, cohort: Cohort) -> Spells:
        """The time that subjects must have survived in order to enter, where the likelihood conditions on it."""
        return cohort.spells.select(np.empty(0, int))

    def check(self, cohort: Cohort, formulas: Formulas) -> None:
        """Refuse a cohort that it cannot be fitted to."""

    def check_first_state(self, cohort: Cohort, formulas: Formulas) -> None:
        """Refuse subjects whose state at entry it cannot allow for."""

    def far_origin(self, start: float, first: float, typical: float) -> str:
        """What to say of a fit that fails, if it reads the hazard long before anyone entered. This one never does."""
        return ""


@dataclass(frozen=True)
class Adjusted(Modified):
    """The same, but the distribution of b is that among those who entered at the same time and in the same state."""

    name: ClassVar[str] = "adjusted"
    describes: ClassVar[str] = "the enrolled: γ on average over their entries, and Σ among those who entered midway"
    method: ClassVar[str] = (
        "the modified likelihood of Su and Wang (2012), with the mean and the scale of the random effects depending "
        "smoothly on entry,"
    )
    follows_entry: ClassVar[bool] = True


@dataclass(frozen=True)
class Conditional:
    """b has its distribution in the population, and each subject's likelihood is divided by their chance of entry."""

    name: ClassVar[str] = "conditional"
    describes: ClassVar[str] = "the population that the subjects came from, if the model also holds before entry"
    if_entry_matters: ClassVar[str] = (
        "That is more than survival to entry explains, so those who entered at different times may come from "
        "different populations. Add {entry} to that formula."
    )
    method: ClassVar[str] = "the likelihood conditional on survival to entry"
    follows_entry: ClassVar[bool] = False

    def before_entry(self, cohort: Cohort) -> Spells:
        """The time from the origin to each late entry."""
        late = np.flatnonzero(cohort.entry > cohort.origin)
        return Spells(late, np.full(len(late), cohort.origin), cohort.entry[late])

    def check(self, cohort: Cohort, formulas: Formulas) -> None:
        """Refuse a model whose chance of entry is unknown."""
        self.check_first_state(cohort, formulas)
        if not (cohort.entry > cohort.origin).any():
            return
        barring = [formulas.causes[index] for index in formulas.diagram.barring]
        reset = [cause.name for cause in barring if cause.outcome.resets]
        if reset:
            raise DataError(
                f"The conditional likelihood needs the hazard of '{reset[0]}' before entry, but its clock only starts "
                "there. Leave out clock='reset' for the transitions from the first state, or use likelihood='adjusted'."
            )
        if not formulas.diagram.panel:  # then the background before entry cancels
            barring = [formulas.net.causes[index] for index in formulas.diagram.barring]
        for name in formulas.covariates(formulas.factors_of(barring)):
            changing = cohort.changing(name)
            if len(changing):
                table = "visits" if name in cohort.carried else "subjects"
                raise DataError(
                    f"The conditional likelihood needs covariates before entry, but `{table}` column '{name}' changes "
                    f"during follow-up (ids {some(cohort.ids[changing])}), so its earlier values are unknown. "
                    f"Write it as an expression in time, such as I({formulas.time} > start), or use "
                    "likelihood='adjusted'."
                )

    def check_first_state(self, cohort: Cohort, formulas: Formulas) -> None:
        """Refuse entry in a later state, of which the conditional likelihood cannot find the chance."""
        diagram = formulas.diagram
        later = cohort.history.state[cohort.spells.is_first] != diagram.first
        is_at_stake = diagram.panel is not None or (cohort.entry > cohort.origin).any()
        if later.any() and is_at_stake:
            raise DataError(
                f"The conditional likelihood needs everyone to enter in the first state, "
                f"{diagram.recorded[diagram.first]!r}, but ids {some(cohort.ids[later])} do not, and when they left "
                "it is unknown. Leave them out, or use likelihood='adjusted'."
            )

    def far_origin(self, start: float, first: float, typical: float) -> str:
        """What to say if the hazard's `start` precedes the `first` entry by more than a `typical` follow-up."""
        if not typical < first - start < np.inf:
            return ""
        return (
            f"The conditional likelihood follows each trajectory back to {start:g}, though nobody entered before "
            f"{first:g}. Say when risk begins, as with origin={np.floor(first):g}, or use likelihood='adjusted'."
        )


Truncation = Modified | Conditional
TRUNCATIONS: dict[str, Truncation] = {kind.name: kind for kind in (Modified(), Adjusted(), Conditional())}
