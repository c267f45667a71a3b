"""Random models, each with a cohort drawn from it. A new feature of the package gets an entry in one of the tables.

Every formula divides times by `unit`, so that one model can be fitted on any clock.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from support import FAMILIES

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Interval, Marker, Recurrent, Transition

END, LIMIT = 6.0, -0.4
TICK = 0.25  # what the times of a cohort with ties are rounded to
TIMES = ["time", "entry", "exit", "start", "stop", "switch"]
TIMES += [f"{name}_{end}" for name in ("illness", "other") for end in ("last_free", "first_seen")]


class Term(NamedTuple):
    """A hazard's term, its value in the simulation, and its true coefficient, unless it has none of its own."""

    text: str
    value: Callable
    coefficient: float | None
    needs_slope: bool = False


ASSOCIATIONS = [
    Term("value(y)", lambda t, m, x: m.value("y"), 0.5),
    Term("value(y, lag=unit)", lambda t, m, x: m.value("y", lag=1), 0.5),
    Term("area(y, window=unit)", lambda t, m, x: m.area("y", window=1), 0.5),
    Term("deviation(y)", lambda t, m, x: m.deviation("y"), 0.5),
    Term("effect(y, 0)", lambda t, m, x: m.effect(0), 0.5),
    Term("bent(y)", lambda t, m, x: np.tanh(m.value("y")), 0.7),
    Term("tanh(value(y))", lambda t, m, x: np.tanh(m.value("y")), 0.7),
    Term("ns(value(y), knots=[0.5], Boundary_knots=[-1, 2])", lambda t, m, x: 0.5 * m.value("y"), None),
    Term("saturating(value(y))", lambda t, m, x: 0.7 * np.tanh(m.value("y")), None),
    Term("slope(y)", lambda t, m, x: m.slope("y"), 1.0, needs_slope=True),
]
COVARIATES = [
    Term("x", lambda t, m, x: x["x"], 0.3),
    Term("I(time > switch)", lambda t, m, x: t > x["switch"], 0.6),
    Term("x:I(time / unit)", lambda t, m, x: x["x"] * t, 0.1),
    Term("offset(x / 4)", lambda t, m, x: x["x"] / 4, None),
    Term("strata(site)", lambda t, m, x: 0.3 * x["site"], None),
]


class Event(NamedTuple):
    """A cause's left side, how it is simulated, and any term of its own."""

    left: str
    make: Callable
    term: Term | None = None


def surv(name, rate, term=None):
    return Event(f"Surv(entry, exit, outcome == '{name}')", lambda own: Cause(own, rate), term)


def death_on_rows(term=None):
    return Event("Surv(start, stop, death)", lambda own: Cause(own, 0.12), term)


def recurrent(clock, term=None):
    left = f"Recurrent(start, stop, fall, clock='{clock}')"
    return Event(left, lambda own: Recurrent(own, 0.5, clock=clock), term)


def move(source, target, rate, clock="forward"):
    left = f"Transition(start, stop, state == '{source}', to == '{target}', clock='{clock}')"
    return Event(left, lambda own: Transition(own, rate, source=source, target=target, clock=clock))


def interval(name):
    return Event(f"Interval(entry, {name}_last_free, {name}_first_seen)", lambda own: Interval(own, 0.2, visits=0.8))


FRAILTY = Term("(1 || id)", lambda t, m, x: m.effect(-1), None)
PATTERN, CLASS_GAP = Term("pattern", lambda t, m, x: x["is_second"], 1.2), 4.0  # the smaller class has a lower marker
AFTER = Term("after(illness)", lambda t, m, x: m.after("illness"), 0.7)
EVENTS = {
    "single": {"death": surv("death", 0.2)},
    "competing": {"death": surv("death", 0.14), "other": surv("other", 0.12)},
    "recurrent": {"fall": recurrent("forward", FRAILTY), "death": death_on_rows()},
    "gap times": {"fall": recurrent("reset")},
    "illness and death": {
        "onset": move("well", "ill", 0.25),
        "death": move("well", "dead", 0.12),
        "late": move("ill", "dead", 0.3, "reset"),
    },
    "returns": {"onset": move("well", "ill", 0.3), "cure": move("ill", "well", 0.6), "death": death_on_rows()},
    "unseen illness": {"illness": interval("illness"), "death": surv("death", 0.1, AFTER)},
    "two illnesses": {"illness": interval("illness"), "other": interval("other"), "death": surv("death", 0.1)},
}
BASELINES = ["step", "piecewise", "weibull", "spline", "penalized_spline"]
# Left sides and families: each built-in one, and a Gaussian with a detection limit.
MARKERS = {name: ("p(y, trials)" if "trials" in own[0] else "y", name) for name, own in FAMILIES.items()}
MARKERS["censored"] = f"censored(y, lower={LIMIT})", "gaussian"


class Shape(NamedTuple):
    """The entries of `longitudinal`, what they add to a line, and the variances of any further random effects."""

    entries: list
    families: list
    added: Callable = lambda t, b: 0
    variances: tuple = ()
    association: Term = ASSOCIATIONS[0]


LINE, WELL_MEASURED = "I(time / unit) + (1 | id)", ["gaussian", "gamma", "beta"]
SHAPES = {
    "change point": Shape(
        [f"y ~ change_point(time / unit, width=0.5) + {LINE}", "onset(y) ~ 1 + (1 || id)"],
        ["gaussian"],
        lambda t, b: -0.5 * np.logaddexp(0, (t - 3 - b[1]) / 0.5),
        (0.7,),
    ),
    "regrowth": Shape(
        ["y ~ regrowth(time / unit) + (1 | id)", "growth(y) ~ 1 + (1 | id)"],
        ["gaussian"],
        lambda t, b: np.log(np.exp(-t) + np.expm1(t * np.exp(-1.6 + b[1]))) - 0.1 * t,
        (0.25,),
        ASSOCIATIONS[1],
    ),
    "logistic": Shape(
        ["y ~ logistic(time / unit) + (1 | id)"], WELL_MEASURED, lambda t, b: 1.5 / (1 + np.exp(5 - 2 * t)) - 0.1 * t
    ),
    "own curve": Shape(
        ["y ~ saturating(time / unit) + (1 | id)"],
        WELL_MEASURED,
        lambda t, b: np.tanh(t) - 0.1 * t,
        (),
        ASSOCIATIONS[2],
    ),
    "link": Shape([f"monotone(y, knots=[0.5]) ~ {LINE}"], ["gaussian"]),
    "latent": Shape(["y ~ offset(value(mind))", "z ~ value(mind)", f"latent(mind) ~ 0 + {LINE}"], WELL_MEASURED),
    "two parts": Shape(
        [f"y ~ {LINE}", "psi(y) ~ x"],
        ["hurdle_gamma"],
        association=Term("log(mean(y))", lambda t, m, x: m.value("y") + np.log(0.7), 0.5),
    ),
}


class Addition(NamedTuple):
    """What is added to the first entry of `longitudinal` and to each hazard, with its true value in each."""

    to_marker: str
    to_hazard: str
    in_marker: Callable = lambda t, x: 0
    in_hazard: Callable = lambda x: 0


CENTRES = np.random.default_rng(0).normal(size=(3, 10))  # each one's level and slope in the marker, and its log hazard
ADDITIONS = {
    "smooths": Addition(
        "s(dose, k=5)", "s(dose, k=6)", lambda t, x: np.sin(2 * x["dose"]) / 2, lambda x: x["dose"] ** 2 / 2 - 0.3
    ),
    "groups": Addition(
        "(1 + I(time / unit) || centre)",
        "(1 | centre)",
        lambda t, x: CENTRES[0, np.int_(x["centre"])] / 2 + CENTRES[1, np.int_(x["centre"])] * t / 10,
        lambda x: CENTRES[2, np.int_(x["centre"])] / 2,
    ),
}


@dataclass(frozen=True)
class Generated:
    """A model's arguments with its tables, and the true hazard coefficients by label."""

    arguments: dict
    visits: pd.DataFrame
    subjects: pd.DataFrame
    truth: dict
    unit: float = 1.0

    @property
    def own_code(self):
        return {"associations": {"bent": bent}, "curves": {"saturating": saturating}} | {
            name: self.arguments[name] for name in ("baseline", "random_effects")
        }

    def fit(self):
        settings = self.arguments | self.own_code | {"context": {"unit": self.unit}}
        return lp.JointModel(visits=self.visits, subjects=self.subjects, **settings).fit(progressbar=False, threads=1)

    def shuffled(self):
        """With the rows in another order, and with ids that sort in another."""
        tables = (own.assign(id=-own["id"]).sample(frac=1, random_state=0) for own in (self.visits, self.subjects))
        return replace(self, **dict(zip(("visits", "subjects"), tables)))

    def in_months(self):
        tables = (own.assign(**dict((12 * own.filter(TIMES)).items())) for own in (self.visits, self.subjects))
        return replace(self, **dict(zip(("visits", "subjects"), tables)), unit=12.0)

    def split(self):
        """With each row of `subjects` cut in two, of which the first ends in nothing."""
        rows, (start, stop) = self.subjects, ("start", "stop") if "start" in self.subjects else ("entry", "exit")
        cut, nothing = 0.6 * rows[start] + 0.4 * rows[stop], {"outcome": "censored", "to": "censored"}
        nothing = {name: value for name, value in (nothing | {"fall": 0, "death": 0}).items() if name in rows}
        return replace(self, subjects=pd.concat([rows.assign(**{stop: cut}, **nothing), rows.assign(**{start: cut})]))

    def rounded(self):
        """With each row ending at the next tick, so that events are tied, unless the next row would then be empty."""
        start, stop = ("start", "stop") if "start" in self.subjects else ("entry", "exit")
        rows = self.subjects.sort_values(["id", stop])
        ticks = np.ceil(rows[stop] / TICK) * TICK
        next_stop = rows.groupby("id")[stop].shift(-1, fill_value=np.inf)
        stops = ticks.where(ticks < next_stop, rows[stop])
        starts = stops.groupby(rows["id"]).shift().fillna(rows[start])
        exits = stops.groupby(rows["id"]).transform("max")
        return replace(self, subjects=rows.assign(**{"exit": exits, start: starts, stop: stops}))

    def reweighted(self):
        """With weights that mean the same: copies for frequencies, and another scale for sampling weights."""
        if self.arguments["weight_type"] == "sampling":
            return replace(self, subjects=self.subjects.assign(w=self.subjects["w"] / 7))
        return self.copied() if self.arguments["weights"] else self

    def copied(self):
        """With each subject as many times as their weight says, in place of weights."""
        twice = self.subjects.loc[self.subjects["w"] == 2, "id"]
        tables = (
            pd.concat([own, own[own["id"].isin(twice)].assign(id=lambda rows: rows["id"] + 10_000)])
            for own in (self.visits, self.subjects)
        )
        return replace(self, arguments=self.arguments | {"weights": None}, **dict(zip(("visits", "subjects"), tables)))


def bent(value):
    return pt.tanh(value)


def saturating(x, height=0.5):
    return height * pt.tanh(x)


class OwnWeibull(lp.Baseline):
    def log_hazard(self, t, shape, scale):
        return pt.log(shape / scale) + (shape - 1) * pt.log(t / scale)


class OwnNormal(lp.RandomEffects):
    def log_density(self, u):
        return -(u**2 + np.log(2 * np.pi)) / 2

    def random(self, rng, size):
        return rng.standard_normal(size)


def generate(seed, cohort=0, subjects=150, shape=None, classes=None):
    """The model that a seed picks, with one of its cohorts.

    Every fourth seed has a shape, and every fifth has smooths or groups, unless `shape` names one of those. Every
    seventh has latent classes, unless `classes` says otherwise.
    """
    rng = np.random.default_rng(seed)

    def pick(options):
        return list(options)[rng.integers(len(options))]

    (left, family), events, has_slope = MARKERS[pick(MARKERS)], EVENTS[pick(EVENTS)], rng.random() < 0.3
    association = pick([term for term in ASSOCIATIONS if has_slope or not term.needs_slope])
    longitudinal = [f"{left} ~ I(time / unit) + (1{' + I(time / unit)' * has_slope} | id)"]
    if form := SHAPES.get(shape or (pick(SHAPES) if seed % 4 == 3 else None)):
        longitudinal, family, association, has_slope = form.entries, pick(form.families), form.association, False
    if classes := seed % 7 == 6 and shape is None if classes is None else classes:
        left, family = (left, family) if form or family in WELL_MEASURED else MARKERS["gaussian"]
        longitudinal = form.entries if form else [f"{left} ~{longitudinal[0].partition('~')[2]}"]
        longitudinal = [f"{longitudinal[0]} + pattern", *longitudinal[1:]]
    added, variances = (form.added, form.variances) if form else (lambda t, b: 0, ())
    markers = {"y": family} | ({"z": "bernoulli"} if form is SHAPES["latent"] else {})
    terms = {name: [association, pick(COVARIATES), *filter(None, [own.term])] for name, own in events.items()}
    baselines = {name: pick(BASELINES[own.left.startswith("Interval") :]) for name, own in events.items()}
    arguments = {
        "longitudinal": longitudinal,
        "time": "time",
        "family": markers,
        "baseline": baselines,
        "likelihood": pick(["modified", "conditional"]),
        "weights": pick([None, "w"]),
    }
    arguments["random_effects"] = OwnNormal() if rng.random() < 0.15 else "normal"
    baselines |= {name: OwnWeibull() for name in baselines if rng.random() < 0.2}
    arguments["cluster"] = pick([None, None, "household"])
    if rng.random() < 0.08 and not form and not classes:  # the events alone
        terms = {name: own[1:] for name, own in terms.items()}
        arguments |= {"longitudinal": None, "family": None, "random_effects": "normal"}
    if classes:
        terms = {name: [*own, PATTERN] for name, own in terms.items()}
        arguments |= {"classes": "pattern(2) ~ site", "class_covariance": pick(["common", "scaled", "free"])}
    arguments["survival"] = {
        name: f"{own.left} ~ {' + '.join(t.text for t in terms[name])}" for name, own in events.items()
    }
    addition = ADDITIONS.get(shape or (list(ADDITIONS)[seed // 5 % 2] if seed % 5 == 4 else None), Addition("", ""))
    if addition.to_hazard:
        arguments["survival"] = {name: f"{own} + {addition.to_hazard}" for name, own in arguments["survival"].items()}
        arguments["cluster"] = None if addition is ADDITIONS["groups"] else arguments["cluster"]
        if arguments["longitudinal"]:
            arguments["longitudinal"] = [f"{longitudinal[0]} + {addition.to_marker}", *longitudinal[1:]]
    frail = any(own.term is FRAILTY for own in events.values())

    def trajectory(t, b, x):
        line = 0.2 + b[0] + (0.1 + (b[1] if has_slope else 0)) * t - (CLASS_GAP * x["is_second"] if classes else 0)
        return line + added(t, b) + addition.in_marker(t, x)

    def predictor(own):
        return lambda t, m, x: (
            sum((term.coefficient or 1) * term.value(t, m, x) for term in own) + addition.in_hazard(x)
        )

    def covariates(rng, n):
        codes = {"site": rng.integers(2, size=n), "w": rng.integers(1, 3, n)}
        own = {"x": rng.normal(size=n), "switch": rng.uniform(0, END, n), **codes}
        if classes:
            own["is_second"] = (rng.random(n) < 0.25 + 0.1 * codes["site"]).astype(float)
        return own | (
            {"dose": rng.uniform(-1.5, 1.5, n), "centre": rng.integers(10, size=n)} if addition.to_hazard else {}
        )

    drawn = lp.datasets.simulate(
        subjects,
        markers={name: Marker(trajectory, 0.5, own, FAMILIES[own][0]) for name, own in markers.items()},
        causes={name: own.make(predictor(terms[name])) for name, own in events.items()},
        random_cov=np.diag([0.6, *[0.06] * has_slope, *variances, *[0.4] * frail]),
        end=END,
        entry=lambda rng, n: np.maximum(rng.uniform(-1, 2, n), 0),
        covariates=covariates,
        breaks=["switch"],
        random_seed=[seed, cohort],
    )
    truth = {f"{name}_coef[{t.text}]": t.coefficient for name, own in terms.items() for t in own if t.coefficient}
    arguments["ties"] = "breslow" if rng.random() < 0.15 else "efron"
    arguments["weight_type"] = pick([None, "sampling"]) if arguments["weights"] else None
    case = Generated(
        arguments, drawn.visits.assign(trials=9), drawn.subjects.assign(household=drawn.subjects["id"] // 2), truth
    )
    has_ties = rng.random() >= 0.5
    if arguments["likelihood"] == "modified":  # a generator of its own keeps each seed's other choices
        arguments["likelihood"] = str(np.random.default_rng([seed, 1]).choice(["modified", "adjusted", "adjusted"]))
    if not has_ties:
        return case
    # Ties matter to step baselines, which an illness that is seen only at visits cannot have.
    may_step = [name for name, event in events.items() if not event.left.startswith("Interval")]
    baselines |= {name: "step" for name in may_step if rng.random() < 0.8}
    return case.rounded()
