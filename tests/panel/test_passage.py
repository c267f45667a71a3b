"""The exponentials and the steps against SciPy's matrix exponential and its solver of differential equations."""

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy import integrate, linalg

from ltrc_pp.graph.exponential import Exponential
from ltrc_pp.graph.passage import Course, Network, Passage


def random_generators(rng, speeds, states=4):
    hazards = rng.exponential(size=(states, states, len(speeds))) * speeds
    hazards[np.arange(states), np.arange(states)] = 0
    lost = 0.1 * rng.random((states, len(speeds)))
    hazards[np.arange(states), np.arange(states)] = -hazards.sum(axis=0) - lost
    return hazards


@pytest.mark.parametrize("speeds", [[0.0, 1e-6, 0.1, 0.5], [0.01, 3.0, 40.0, 1e4], [50.0]])
def test_the_end_the_mean_and_the_derivatives_are_scipys_however_fast_the_moves(speeds):
    rng = np.random.default_rng(1)
    generators = random_generators(rng, speeds)
    masses, weights = rng.random((2, 4, len(speeds)))
    exponential = Exponential(generators, masses)
    by_masses, by_generator = exponential.derivatives(weights)
    for chain, generator in enumerate(np.moveaxis(generators, 2, 0)):
        start = masses[:, chain]
        transition = linalg.expm(generator)
        mean = np.linalg.solve(generator, transition @ start - start)
        frechet = linalg.expm_frechet(generator.T, np.outer(weights[:, chain], start), compute_expm=False)
        np.testing.assert_allclose(exponential.end[:, chain], transition @ start, rtol=1e-7)
        np.testing.assert_allclose(exponential.mean()[:, chain], mean, rtol=1e-7)
        np.testing.assert_allclose(by_masses[:, chain], transition.T @ weights[:, chain], rtol=1e-7)
        np.testing.assert_allclose(by_generator[:, :, chain], frechet, rtol=1e-6)


def test_the_tiny_chance_of_many_moves_in_a_short_time_keeps_its_digits():
    hazard = 1e-9
    generator = hazard * (np.eye(7, k=-1) - np.eye(7))
    end = Exponential(generator[:, :, None], np.eye(7)[:, :1]).end
    assert end[6, 0] == pytest.approx(hazard**6 / 720, rel=1e-8, abs=0)


NETWORK = Network(states=3, ways=((0, 0, 1), (1, 1, 0), (2, 0, 2), (3, 1, 2)), exact=(2,))
LEVELS = np.array([-0.5, 0.3, -2.0, -1.0])
SLOPES = np.array([0.6, -0.5, 0.2, 0.4])


def log_hazards_in(steps):
    nodes, weights = legendre.leggauss(2)
    width = 2 / steps
    times = (np.arange(steps)[:, None] + (nodes + 1) / 2).ravel() * width
    logs = LEVELS[:, None] + SLOPES[:, None] * times + np.log(np.tile(weights, steps) * width / 2)
    return logs[:, None, :, None], nodes[None]


def test_the_error_of_the_steps_falls_with_their_fourth_power():
    def change(time, chances):
        onset, recovery, well_death, ill_death = np.exp(LEVELS + SLOPES * time)
        return np.array([[-onset - well_death, recovery], [onset, -recovery - ill_death]]) @ chances

    exact = integrate.solve_ivp(change, (0, 2), [1.0, 0.0], rtol=1e-12, atol=1e-14).y[1, -1]
    errors = []
    for steps in (4, 8, 16):
        log_hazards, positions = log_hazards_in(steps)
        readings = np.ones((1, steps, 3))
        readings[0, -1] = [0, 1, 0]
        course = Course(np.eye(3)[:1], readings, 0 * readings, np.array([steps]), positions)
        passage = Passage(NETWORK, course, log_hazards, np.zeros((2, 1, 1, 1)))
        errors.append(abs(passage.log_likelihood.item() - np.log(exact)))
    assert errors[0] < 1e-3
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 16, rtol=0.1)


@pytest.mark.parametrize("log_speed", [0.0, 4.0])
def test_the_derivatives_are_those_of_finite_differences(log_speed):
    rng = np.random.default_rng(2)
    log_hazards, positions = log_hazards_in(3)
    log_hazards[:2] += log_speed
    readings = rng.random((1, 3, 3))
    readings[0, -1] = 0
    entered = np.zeros((1, 3, 3))
    entered[0, -1, 2] = 1
    arguments = [log_hazards, rng.normal(size=(2, 1, 1, 1)), readings]

    def passage_at(log_hazards, log_rates, readings):
        course = Course(np.eye(3)[:1], readings, entered, np.array([3]), positions)
        return Passage(NETWORK, course, log_hazards, log_rates)

    for place, derivative in enumerate(passage_at(*arguments).derivatives()):
        direction = rng.normal(size=arguments[place].shape)
        values = []
        for step in (1e-6, -1e-6):
            moved = list(arguments)
            moved[place] = arguments[place] + step * direction
            values.append(passage_at(*moved).log_likelihood.item())
        slope = derivative.ravel() @ direction.ravel()
        assert slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5)
