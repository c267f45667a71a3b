"""What a generated model may have, and a short list of models in which every pair of those features meets.

A new feature of the package gets an entry here, and its meaning in `models.py`.
"""

from collections import Counter
from functools import cache
from itertools import combinations, product

import numpy as np

# Each feature's levels, the plainest first. The variants of one level take turns.
FEATURES = {
    "marker": [
        ["gaussian"],
        ["none"],
        ["student_t", "gamma", "beta", "censored"],
        ["bernoulli", "binomial", "beta_binomial", "ordinal"],
        ["poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"],
        ["hurdle_gamma", "hurdle_lognormal"],
        ["change point", "regrowth", "logistic", "own curve"],
        ["link"],
        ["latent"],
    ],
    "events": [
        ["single"],
        ["competing"],
        ["recurrent"],
        ["gap times"],
        ["illness and death"],
        ["returns"],
        ["unseen illness", "two illnesses"],
    ],
    "association": [
        ["value"],
        ["lag", "area"],
        ["deviation", "effect"],
        ["own", "tanh", "spline", "curve"],
        ["slope"],
    ],
    "term": [["none"], ["switch"], ["recorded"], ["in time"], ["offset"], ["entry"]],
    "covariate": [["normal"], ["rare"], ["skewed"], ["far from zero"]],
    "baseline": [["step"], ["piecewise"], ["weibull"], ["spline", "penalized_spline"], ["own"]],
    "likelihood": [["modified"], ["auto"], ["adjusted"], ["conditional"]],
    "effects": [["normal"], ["student_t"], ["own"]],
    "classes": [["none"], ["in the marker", "in both"], ["scaled", "free"]],
    "ties": [["none"], ["efron"], ["breslow"]],
    "weights": [["none"], ["frequency"], ["sampling"]],
    "clusters": [[False], [True]],
    "strata": [[False], [True]],
    "groups": [[False], [True]],
    "smooths": [[False], [True]],
    "origin": [[False], [True]],
    "start_stop": [[False], [True]],
}
# What makes a subject's measurements alike besides their random effects, the plainest first. These meet the features
# above in the models of `WITHIN_MODELS`.
WITHIN = {
    "process": ["none", "brownian", "ou", "integrated_ou", "own", "since entry"],
    "second": ["none", "binary", "gaussian", "correlated"],  # marker; the last is Gaussian too
    "parts": ["none", "levels", "lines"],
    "across": ["mean", "sum", "max", "min"],
}
# How states that are seen only at examinations are recorded, the plainest first. Their diagrams are further variants
# of "events", and meet the features above in the models of `MOVE_MODELS`.
READINGS = ["true", "coded", "misread", "coded and misread"]
DIAGRAMS = ["recovery", "no recovery", "transplant", "unseen end"]
PLAIN = {feature: levels[0][0] for feature, levels in FEATURES.items()}
PLAIN |= {feature: variants[0] for feature, variants in WITHIN.items()}
PLAIN |= {"readings": READINGS[0], "frailty": False}  # of the first move
CANDIDATES = 40  # for each model of the list
# Each of these levels multiplies the time of a fit, so a model has no more of them than a pair needs.
DEAR = {
    ("marker", "change point"),
    ("marker", "latent"),
    ("marker", "link"),
    ("events", "illness and death"),
    ("association", "slope"),
    ("likelihood", "conditional"),
    ("likelihood", "adjusted"),
    ("likelihood", "auto"),
    ("effects", "student_t"),
    ("effects", "own"),
    ("classes", "in the marker"),
    ("classes", "scaled"),
    ("groups", True),
    ("smooths", True),
}
MOST_DEAR = 2
WITHIN_MODELS = [
    {"process": "ou", "events": "competing", "association": "lag", "baseline": "piecewise", "origin": True},
    {"process": "brownian", "events": "recurrent", "association": "area", "baseline": "weibull"},
    {"process": "ou", "events": "gap times", "baseline": "weibull", "second": "correlated"},
    {"process": "brownian", "events": "illness and death", "baseline": "spline", "association": "change"},
    {"process": "ou", "events": "returns", "likelihood": "adjusted", "weights": "sampling"},
    {"process": "ou", "events": "unseen illness", "baseline": "weibull"},
    {"process": "brownian", "likelihood": "conditional", "baseline": "own", "origin": True},
    {"process": "integrated_ou", "association": "slope", "ties": "efron", "strata": True},
    {"process": "integrated_ou", "association": "whole area", "baseline": "piecewise", "term": "switch"},
    {"process": "own", "marker": "link", "baseline": "weibull"},
    {"process": "ou", "marker": "latent", "second": "gaussian", "association": "area"},
    {"process": "ou", "classes": "in both", "baseline": "weibull"},
    {"process": "brownian", "groups": True, "association": "tanh"},
    {"process": "ou", "effects": "student_t", "term": "recorded", "clusters": True, "second": "correlated"},
    {"process": "since entry", "second": "binary", "weights": "frequency"},
    {"process": "ou", "association": "slope of trend", "events": "competing", "likelihood": "conditional"},
    {"second": "correlated", "classes": "scaled", "events": "competing", "baseline": "piecewise"},
    {"second": "correlated", "events": "recurrent", "groups": True, "baseline": "spline"},
    {"second": "correlated", "events": "unseen illness", "likelihood": "conditional", "baseline": "own"},
    {"second": "correlated", "events": "returns", "likelihood": "adjusted"},
    {"parts": "levels", "across": "max", "events": "competing", "baseline": "piecewise", "origin": True},
    {"parts": "lines", "across": "sum", "association": "slope", "baseline": "spline"},
    {"parts": "levels", "across": "min", "marker": "poisson", "baseline": "weibull"},
    {"parts": "levels", "events": "recurrent", "groups": True, "association": "area"},
    {"parts": "levels", "across": "sum", "events": "unseen illness", "likelihood": "conditional", "baseline": "own"},
    {"parts": "levels", "events": "returns", "likelihood": "adjusted", "second": "binary"},
    {"parts": "levels", "classes": "in the marker", "association": "lag", "baseline": "weibull"},
    {"parts": "lines", "effects": "student_t", "association": "tanh", "term": "recorded"},
    {"parts": "levels", "process": "brownian", "marker": "latent", "second": "correlated"},
]
RATE_MODELS = [
    {"baseline": "constant", "events": "competing", "strata": True, "likelihood": "conditional"},
    {"baseline": "constant", "events": "recurrent", "marker": "none", "weights": "sampling"},
    {"baseline": "constant", "events": "illness and death", "term": "recorded"},
    {"baseline": "constant", "events": "two illnesses", "marker": "none"},
    {"baseline": "gompertz", "origin": True, "likelihood": "conditional", "classes": "in both"},
    {"baseline": "gompertz", "origin": True, "events": "gap times", "groups": True},
    {"baseline": "gompertz", "origin": True, "events": "illness and death", "marker": "none", "strata": True},
    {"baseline": "gompertz", "origin": True, "events": "unseen illness", "covariate": "far from zero"},
]
MOVE_MODELS = [
    {"events": "recovery", "baseline": "gompertz", "likelihood": "adjusted", "readings": "coded", "origin": True},
    {"events": "no recovery", "baseline": "constant", "marker": "none", "readings": "misread", "weights": "frequency"},
    {"events": "recovery", "baseline": "weibull", "likelihood": "conditional", "term": "switch", "origin": True},
    {"events": "transplant", "baseline": "constant", "marker": "poisson", "term": "recorded", "clusters": True},
    {"events": "unseen end", "baseline": "piecewise", "association": "lag", "weights": "sampling", "readings": "coded"},
    {"events": "transplant", "baseline": "constant", "classes": "in both", "readings": "coded and misread"},
    {"events": "recovery", "baseline": "constant", "groups": True, "covariate": "far from zero"},
    {"events": "recovery", "baseline": "spline", "marker": "none", "strata": True, "term": "in time"},
    {"events": "transplant", "baseline": "gompertz", "marker": "none", "frailty": True, "likelihood": "auto"},
    {"events": "recovery", "baseline": "constant", "process": "ou"},
    {"events": "no recovery", "baseline": "gompertz", "parts": "levels", "across": "max", "readings": "coded"},
    {"events": "recovery", "baseline": "constant", "marker": "change point", "covariate": "skewed"},
    {"events": "no recovery", "baseline": "own", "marker": "ordinal", "association": "area", "term": "offset"},
    {"events": "unseen end", "baseline": "constant", "marker": "latent", "likelihood": "conditional"},
    {"events": "recovery", "baseline": "constant", "association": "slope", "likelihood": "auto", "term": "entry"},
    {"events": "no recovery", "baseline": "penalized_spline", "smooths": True, "association": "tanh"},
    {"events": "recovery", "baseline": "constant", "effects": "student_t", "second": "correlated"},
    {"events": "transplant", "baseline": "constant", "marker": "link", "association": "spline", "effects": "own"},
    {"events": "recovery", "baseline": "constant", "classes": "scaled", "likelihood": "adjusted", "marker": "gamma"},
    {"events": "no recovery", "baseline": "constant", "frailty": True, "readings": "misread", "association": "curve"},
]
# Weights of the past, and curves with vectors.
OWN_MODELS = [
    {"association": "faded", "marker": "vector curve", "events": "competing", "clusters": True},
    {"association": "vector", "baseline": "weibull", "likelihood": "conditional", "weights": "sampling"},
    {"association": "vector", "marker": "vector curve", "likelihood": "adjusted", "ties": "efron"},
    {"association": "faded", "marker": "logistic", "events": "recurrent", "baseline": "spline"},
    {"association": "faded", "process": "ou", "baseline": "weibull"},
    {"association": "faded", "parts": "levels", "across": "max", "origin": True},
    {"association": "vector", "events": "unseen illness", "classes": "in both"},
    {"association": "vector", "events": "recovery", "baseline": "constant", "groups": True},
    {"association": "faded", "events": "no recovery", "baseline": "constant", "marker": "poisson"},
    {"association": "slope", "marker": "vector curve", "events": "illness and death", "effects": "student_t"},
]
# Those that follow the models of `covering` in a sweep, where each keeps its place.
LISTED_MODELS = [*WITHIN_MODELS, *RATE_MODELS, *MOVE_MODELS, *OWN_MODELS]


def can_meet(first, second):
    """Whether two (feature, variant) pairs make a model. The package refuses the others, or they mean nothing."""
    choice = PLAIN | dict([first, second])
    of_markers = [feature for feature in ("association", "effects", "classes") if choice[feature] != PLAIN[feature]]
    if choice["marker"] == "none" and of_markers:
        return False
    return (choice["likelihood"], choice["term"]) != ("conditional", "recorded")


def pairs_of(levels):
    """The pairs in one model, whose levels are named by their first variants."""
    return set(combinations([(feature, levels[feature]) for feature in FEATURES], 2))


def level_of(feature, variant):
    return next(variants[0] for variants in FEATURES[feature] if variant in variants)


def every_pair():
    """All that can meet, in the order of the table."""
    by_feature = [[(feature, variants[0]) for variants in levels] for feature, levels in FEATURES.items()]
    return [pair for both in combinations(by_feature, 2) for pair in product(*both) if can_meet(*pair)]


@cache
def covering():
    """Models that together hold every pair. Each is the best of some greedy tries at the pairs that are left."""
    rng = np.random.default_rng(0)
    unmet = every_pair()
    turns = Counter()
    models = []
    while unmet:
        wanted = set(unmet)
        candidates = [_completed(unmet[0], wanted, rng) for _ in range(CANDIDATES)]
        best = max(candidates, key=lambda levels: len(pairs_of(levels) & wanted))
        met = pairs_of(best)
        unmet = [pair for pair in unmet if pair not in met]
        model = {feature: _next_variant(feature, best[feature], turns) for feature in FEATURES}
        if best["marker"] == "change point" and best["classes"] != "none" and model["association"] == "area":
            model["association"] = "lag"  # a search for classes under a curve's area takes many minutes
        models.append(model)
    return models


def _completed(pair, wanted, rng):
    """A model with this pair. Each other feature in turn gets the level that adds most, and else the plainest."""
    chosen = dict(pair)

    def gain(item):
        return sum((item, other) in wanted or (other, item) in wanted for other in chosen.items())

    for feature in map(str, rng.permutation([feature for feature in FEATURES if feature not in chosen])):
        items = [(feature, variants[0]) for variants in FEATURES[feature]]
        items = [item for item in items if all(can_meet(item, other) for other in chosen.items())]
        items = [item for item in items if len(DEAR & {item, *chosen.items()}) <= MOST_DEAR]
        chosen[feature] = max(items, key=gain)[1]
    return chosen


def _next_variant(feature, level, turns):
    variants = next(variants for variants in FEATURES[feature] if variants[0] == level)
    turns[feature, level] += 1
    return variants[(turns[feature, level] - 1) % len(variants)]


def name_of(choice):
    """What sets a model apart from the plainest one."""
    unusual = {feature: variant for feature, variant in choice.items() if variant != PLAIN[feature]}
    return ",".join(feature if variant is True else f"{feature}={variant}" for feature, variant in unusual.items())
