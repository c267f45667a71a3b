"""A call that is far too large is refused at once, and an interrupt ends all that a call was to do."""

import itertools

import numpy as np
import pytest
from support import class_fit, small, small_fit, with_classes

import ltrc_pp as lp
from ltrc_pp.maximization.classes import search


@pytest.mark.parametrize(
    "call",
    [
        lambda: small_fit().standardize(np.linspace(1, 4, 10**6)),
        lambda: small_fit().predict_survival(landmark=1, horizons=np.linspace(0, 1, 10**6)),
        lambda: small_fit().accuracy(np.linspace(1, 2, 10**4), window=1),
        lambda: small_fit().accuracy([1], window=1, resamples=10**9),
        lambda: lp.metrics.auc([0.9, 0.2], [0, 0], [1, 5], [1, 0], landmark=0, horizon=3, resamples=10**9),
        lambda: small_fit().bootstrap(10**9),
        lambda: small().fit(nodes=10**6),
        lambda: with_classes().compare_classes(500),
    ],
)
def test_far_too_much_is_refused(call):
    with pytest.raises(ValueError, match="too many: the limit is"):
        call()


def interrupt_the_search(monkeypatch, at_climb):
    climbs = itertools.count(1)
    climb = search.climb

    def interrupted(*arguments):
        if next(climbs) == at_climb:
            raise KeyboardInterrupt
        return climb(*arguments)

    monkeypatch.setattr(search, "climb", interrupted)


@pytest.mark.medium
def test_an_interrupt_in_the_search_for_classes_returns_a_fit_that_start_goes_on_from(monkeypatch):
    interrupt_the_search(monkeypatch, at_climb=3)
    with pytest.warns(lp.ConvergenceWarning, match="interrupted"):
        so_far = with_classes().fit()
    assert not so_far.converged and so_far.log_likelihood < class_fit().log_likelihood
    assert with_classes().fit(start=so_far).log_likelihood == pytest.approx(class_fit().log_likelihood, abs=0.01)


@pytest.mark.medium
def test_an_interrupt_ends_a_comparison_of_classes_with_the_fits_that_are_finished(monkeypatch):
    interrupt_the_search(monkeypatch, at_climb=3)
    with pytest.warns(UserWarning, match="keeps 1 finished fit"):
        comparison = with_classes().compare_classes(4)
    assert list(comparison.fits) == [1] and comparison.best.converged
