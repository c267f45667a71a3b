"""What the predictions for one cohort have in common, such as its rows of time."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ltrc_pp.data.cohort import Cohort
from ltrc_pp.inference.fitted import FittedModel

# Up to so many subjects, laying out takes longer than computing, and what is laid out takes little memory.
_FEW_SUBJECTS = 20

Working = TypeVar("Working")


class Workings:
    """What follows from a fit and a cohort. It is kept if the subjects are few, and otherwise worked out each time."""

    def __init__(self, fitted: FittedModel, cohort: Cohort) -> None:
        self.fitted = fitted
        self.cohort = cohort
        self._kept: dict[Hashable, Any] = {}

    def are_of(self, fitted: FittedModel, cohort: Cohort) -> bool:
        """Whether they follow from this very fit and cohort."""
        return self.fitted is fitted and self.cohort is cohort

    def once(self, key: Hashable, work_out: Callable[[], Working]) -> Working:
        """One of them, under a key that holds all else that it depends on."""
        if len(self.cohort) > _FEW_SUBJECTS:
            return work_out()
        if key not in self._kept:
            self._kept[key] = work_out()
        return self._kept[key]
