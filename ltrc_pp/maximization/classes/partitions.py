"""The best partitions that searches have found, from which a search for more classes of the same model can go on."""

from typing import NamedTuple

from ltrc_pp.arrays import Array


class Partition(NamedTuple):
    """A maximum with k classes, in a form that holds for a model with any more."""

    shares: Array  # (n, k) the subjects' posterior chances
    value: float  # the log-likelihood


class Partitions:
    """The highest maximum so far for each likelihood and number of classes, of one model and cohort."""

    def __init__(self) -> None:
        self._best: dict[tuple[str, int], Partition] = {}

    def note(self, likelihood: str, partition: Partition) -> None:
        """Keep a partition, unless one with as many classes is better."""
        key = (likelihood, partition.shares.shape[1])
        if key not in self._best or partition.value > self._best[key].value:
            self._best[key] = partition

    def finest_below(self, likelihood: str, classes: int) -> Partition | None:
        """The one with the most classes, among those that have fewer than so many."""
        for count in reversed(range(classes)):
            if (likelihood, count) in self._best:
                return self._best[likelihood, count]
        return None
