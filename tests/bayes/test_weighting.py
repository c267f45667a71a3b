"""Rough and accurate importance weights, for a standard normal posterior whose true weights are known."""

import numpy as np
import pytest
from scipy import special, stats

from ltrc_pp.bayes.proposals import NormalProposal
from ltrc_pp.bayes.weighting import Proposal, Round, all_proposals, weigh

SIZE = 6
POSTERIOR = stats.multivariate_normal(np.zeros(SIZE))


def round_of(count, error, shift=0.3, sd=1.2):
    """Proposals whose rough density is off by a function of x, and by a constant that must not matter."""
    source = NormalProposal(np.full(SIZE, shift), sd * np.eye(SIZE))
    xs = source.draw(count, np.random.default_rng(count))
    return Round(source, [Proposal(x, x, 0.0, rough=POSTERIOR.logpdf(x) + error(x) + 7) for x in xs])


def xs_of(rounds):
    return np.array([proposal.x for proposal in all_proposals(rounds)])


def accurate_count(rounds):
    return sum(proposal.accurate is not None for proposal in all_proposals(rounds))


def error_left(one_round, weights):
    """The root mean square error of the log-weights, over the posterior."""
    xs = xs_of([one_round])
    exact = special.softmax(POSTERIOR.logpdf(xs) - one_round.source.log_density(xs))
    errors = np.log(weights / exact)
    return np.sqrt(np.cov(errors, aweights=exact, bias=True))


def test_a_good_rough_density_is_replaced_for_the_checks_and_one_batch_alone():
    one_round = round_of(1024, error=lambda x: 0.03 * x[0] * x[1])
    weighting = weigh([one_round], POSTERIOR.logpdf)
    assert accurate_count([one_round]) == 1024 // 16 + 64
    assert error_left(one_round, weighting.weights) < 0.05


@pytest.mark.parametrize("size", [0.1, 0.3, -0.3, 3.0])
def test_a_poor_rough_density_is_replaced_until_its_error_is_small(size):
    one_round = round_of(1024, error=lambda x: size * x[0] ** 2)
    weighting = weigh([one_round], POSTERIOR.logpdf)
    assert error_left(one_round, weighting.weights) < 0.12
    assert np.sqrt(weighting.weights @ xs_of([one_round])[:, 0] ** 2) == pytest.approx(1, abs=0.06)


def test_no_density_is_computed_twice():
    rounds = [round_of(256, error=lambda x: 0.3 * x[0] * x[1])]
    asked = []

    def density(x):
        asked.append(tuple(x))
        return POSTERIOR.logpdf(x)

    weigh(rounds, density)
    rounds.append(round_of(512, error=lambda x: 0.3 * x[0] * x[1]))
    weigh(rounds, density)
    assert len(set(asked)) == len(asked) == accurate_count(rounds)


def test_what_only_the_accurate_density_rules_out_has_no_weight():
    rounds = [round_of(512, error=lambda x: 0.0)]
    weighting = weigh(rounds, lambda x: POSTERIOR.logpdf(x) if x[0] < 0 else -np.inf)
    assert not weighting.weights[xs_of(rounds)[:, 0] > 0].any()


def test_rounds_of_unequal_size_are_mixed_in_proportion():
    rounds = [round_of(4096, lambda x: 0.0, shift=0.4), round_of(512, lambda x: 0.0, shift=-0.4)]
    weighting = weigh(rounds, POSTERIOR.logpdf)
    np.testing.assert_allclose(weighting.weights @ xs_of(rounds), 0, atol=0.04)
