"""The loop that goes through ever finer choices until the next would change little."""

from collections.abc import Callable, Iterable
from typing import TypeVar

Solution = TypeVar("Solution")
Choice = TypeVar("Choice")


def refine_until_accurate(
    solution: Solution,
    finer_choices: Iterable[Choice],
    *,
    error_against: Callable[[Solution, Choice], float],
    adopt: Callable[[Solution, Choice], Solution],
    tolerance: float,
) -> tuple[Solution, float]:
    """Measure a solution's error against each finer choice in turn, and adopt that choice while the error is too large.

    Returns the last solution, and the last error that was measured, which is 0 if there was no finer choice. An error
    that is not within the tolerance therefore means that the choices have run out.
    """
    error = 0.0
    for choice in finer_choices:
        error = error_against(solution, choice)
        if error <= tolerance:
            break
        solution = adopt(solution, choice)
    return solution, error
