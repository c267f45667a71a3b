"""The model that a choice of features stands for, with a cohort drawn from it.

Formulas count time from `zero` in steps of `unit`, so that one model can be fitted on any clock.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from generated.families import LIMIT, TRIALS
from generated.features import DIAGRAMS, PLAIN
from generated.moves import MISREAD, Recording, draw_lives, label_of, state_at
from generated.terms import (
    Absorbed,
    Curve,
    Intercept,
    Known,
    Linear,
    OfCentres,
    OfSecondMarker,
    OfVector,
    People,
    SmoothOfDose,
    SplineOfValue,
    total,
)
from generated.within import EYES, Across, Process, brownian, draw_part_effects, integrated_ou, ou, smooth
from scipy import special
from support import FAMILIES

import ltrc_pp as lp

SUBJECTS = 200
FEW_SUBJECTS = 8
END = 6.0
ORIGIN = 50.0
TICK = 0.25  # what the times of a cohort with ties are rounded to
MOST_STRETCH = 2.5  # of heavy-tailed effects where events recur, so that nobody has thousands
MOST_DRAWN = 10  # people for each who enters
INVITED = 2  # and as many where the moves are unseen, of whom over half can enter
SHARED_ERROR_SD = 0.6  # of what is added to both of two measurements whose errors correlate
T = "(time - zero) / unit"
TIMES = ["time", "entry", "exit", "start", "stop", "switch"]
TIMES += [f"{name}_{end}" for name in ("illness", "other") for end in ("last_free", "first_seen")]


class Event(NamedTuple):
    """A cause: its left side, its rate, the state that it leads to from each, and any terms of its own."""

    left: str  # with {start} and {stop} for the columns of the rows
    rate: float
    moves: dict
    kind: type = lp.datasets.Cause
    options: tuple = ()  # of that kind
    terms: tuple = ()

    @property
    def recurs(self):
        return self.kind is lp.datasets.Recurrent

    @property
    def is_unseen(self):
        return self.kind is lp.datasets.Interval

    @property
    def resets(self):
        return ("clock", "reset") in self.options


def surv(name, rate, sources=("alive",), terms=()):
    return Event(f"Surv({{start}}, {{stop}}, outcome == '{name}')", rate, dict.fromkeys(sources, name), terms=terms)


def death_on_rows(sources):
    return Event("Surv(start, stop, death)", 0.12, dict.fromkeys(sources, "death"))


def recurrent(clock, terms=()):
    left = f"Recurrent(start, stop, fall, clock='{clock}')"
    return Event(left, 0.5, {"alive": "alive"}, lp.datasets.Recurrent, (("clock", clock),), terms)


def move(source, target, rate, clock="forward"):
    left = f"Transition(start, stop, state == '{source}', to == '{target}', clock='{clock}')"
    options = ("source", source), ("target", target), ("clock", clock)
    return Event(left, rate, {source: target}, lp.datasets.Transition, options)


def interval(name, moves):
    left = f"Interval({{start}}, {name}_last_free, {name}_first_seen)"
    return Event(left, 0.2, moves, lp.datasets.Interval, (("visits", 0.8),))


def unseen_move(sources, target, rate):
    return Event(f"Move({sources}, '{target}')", rate, dict.fromkeys(sources, target))


FRAILTY = Known("(1 || id)", lambda t, people: people.b["frailty"])
AFTER = Linear("after(illness)", lambda t, people: t > people.onsets["illness"], 0.7)
BOTH = "illness + other"
# Everyone begins in the first state of the first cause, and enters in it unless the moves are unseen.
EVENTS = {
    "single": {"death": surv("death", 0.2)},
    "competing": {"death": surv("death", 0.14), "other": surv("other", 0.12)},
    "recurrent": {"fall": recurrent("forward", (FRAILTY,)), "death": death_on_rows(["alive"])},
    "gap times": {"fall": recurrent("reset")},
    "illness and death": {
        "onset": move("well", "ill", 0.25),
        "death": move("well", "dead", 0.12),
        "late": move("ill", "dead", 0.3, "reset"),
    },
    "returns": {
        "onset": move("well", "ill", 0.3),
        "cure": move("ill", "well", 0.6),
        "death": death_on_rows(["well", "ill"]),
    },
    "unseen illness": {
        "illness": interval("illness", {"healthy": "illness"}),
        "death": surv("death", 0.1, ["healthy", "illness"], (AFTER,)),
    },
    "two illnesses": {
        "illness": interval("illness", {"healthy": "illness", "other": BOTH}),
        "other": interval("other", {"healthy": "other", "illness": BOTH}),
        "death": surv("death", 0.1, ["healthy", "illness", "other", BOTH]),
    },
    "recovery": {
        "onset": unseen_move(["well"], "ill", 0.3),
        "cure": unseen_move(["ill"], "well", 0.4),
        "death": unseen_move(["well", "ill"], "dead", 0.1),
    },
    "no recovery": {
        "onset": unseen_move(["well"], "ill", 0.2),
        "death": unseen_move(["well"], "dead", 0.1),
        "late": unseen_move(["ill"], "dead", 0.25),
    },
    "transplant": {
        "onset": unseen_move(["well"], "ill", 0.25),
        "graft": unseen_move(["well", "ill"], "grafted", 0.12),
        "death": unseen_move(["well", "ill", "grafted"], "dead", 0.1),
    },
    "unseen end": {
        "onset": unseen_move(["well"], "ill", 0.3),
        "cure": unseen_move(["ill"], "well", 0.4),
        "loss": unseen_move(["ill"], "lost", 0.3),
    },
}
EXACT = ["dead", "grafted"]  # of the states that unseen moves lead to


def column(name):
    return lambda t, people: people.x[name]


def running_time(t, people):
    return t


def marker_value(t, people):
    return people.value(t)


def bent_value(t, people):
    return np.tanh(people.value(t))


def scaled_tanh(x, height):
    return height * np.tanh(x)


def bend(t, change, onset):
    return change * 0.5 * np.logaddexp(0, (t - onset) / 0.5)


def regrowth(t, shrink, growth):
    t = np.maximum(t, 0)
    return np.log(np.exp(-t * np.exp(shrink)) + np.expm1(t * np.exp(growth)))


def logistic(t, height, midpoint, scale):
    return height * special.expit((t - midpoint) / np.exp(scale))


def by_period(t, people, strength):
    return np.where(t < 3, strength[0], strength[1]) * people.value(t)


def through_knots(t, people, rise):
    return np.interp(t, [0, 2, END], [0, *rise])


# {own} is the trajectory that has the random effects, and {y} the marker with any way of reading its parts.
ASSOCIATIONS = {
    "value": Linear("value({y})", marker_value, 0.5),
    "lag": Linear("value({y}, lag=unit)", lambda t, people: people.value(t - 1), 0.5),
    "area": Linear("area({y}, window=unit)", lambda t, people: people.mean(t - 1, t), 0.5),
    "deviation": Linear("deviation({own})", lambda t, people: people.deviation(t), 0.5),
    "effect": Linear("effect({own}, 0)", lambda t, people: people.b["level"], 0.5),
    "own": Linear("bent({y})", bent_value, 0.7),
    "tanh": Linear("tanh(value({y}))", bent_value, 0.7),
    "spline": SplineOfValue(),
    "curve": Curve("saturating(value(y))", scaled_tanh, marker_value, {"height": 0.7}),
    "slope": Linear("slope({y})", lambda t, people: people.slope(t), 1.0),
    "change": Linear("slope({y}, window=unit)", lambda t, people: people.change(t - 1, t), 0.7),
    "whole area": Linear("area({y})", lambda t, people: people.mean(-1e-9, t), 0.5),
    "trend": Linear("trend({y})", lambda t, people: people.trend().value(t), 0.5),
    "slope of trend": Linear("slope(trend(y))", lambda t, people: people.trend().slope(t), 1.0),
    "faded": Linear(
        "area({y}, window=2 * unit, weight=decay(half_life=unit))", lambda t, people: people.faded_mean(t - 2, t), 0.5
    ),
    "vector": OfVector(f"periods({T}, value({{y}}))", by_period, "strength", (0.7, 0.3)),
}
PROCESSES = {
    "brownian": Process("brownian(time)", brownian, {"sd": 0.6}),
    "ou": Process("ou(time)", ou, {"sd": 1.0, "range": 1.2}),
    "integrated_ou": Process("integrated_ou(time)", integrated_ou, {"sd": 0.6, "range": 1.2}),
    "own": Process(f"smooth({T})", smooth, {"sd": 1.0, "length": 1.0}),
    "since entry": Process("brownian(time - entry)", brownian, {"sd": 0.6}, starts_at_entry=True),
}
# The brackets, and the covariance of one part's effects.
PARTS = {
    "levels": ("(1 | id:eye)", np.array([[0.6]])),
    "lines": (f"(1 + I({T}) | id:eye)", np.array([[0.6, -0.05], [-0.05, 0.06]])),
}
CURVES = {
    "change point": Curve(f"change_point({T}, width=0.5)", bend, running_time, {"change": -1, "onset": 3}, "onset"),
    "regrowth": Curve(f"regrowth({T})", regrowth, running_time, {"shrink": 0, "growth": -1.6}, "growth"),
    "logistic": Curve(f"logistic({T})", logistic, running_time, {"height": 1.5, "midpoint": 2.5, "scale": -0.7}),
    "own curve": Curve(f"saturating({T})", scaled_tanh, running_time, {"height": 1.0}),
    "vector curve": OfVector(f"broken_line({T})", through_knots, "rise", (1.0, 0.2)),
}
CURVE_VARIANCES = {"onset": 0.7, "growth": 0.25}


def has_switched(t, people):
    return t > people.x["switch"]


TERMS = {
    "none": [],
    "switch": [Linear("I(time > switch)", has_switched, 0.6)],
    "recorded": [Linear("switched", column("switched"), 0.6, has_switched)],
    "in time": [Linear(f"arm:I({T})", lambda t, people: people.x["arm"] * t, 0.1)],
    "offset": [Known("offset(dose / 4)", lambda t, people: people.x["dose"] / 4)],
    "entry": [Linear("I((entry - zero) / unit)", column("entry"), 0.3)],
}
# How x is drawn, and its typical value.
COVARIATES = {
    "normal": (lambda rng, n: rng.normal(size=n), 0.0),
    "rare": (lambda rng, n: 3.0 * (rng.random(n) < 0.06), 0.0),
    "skewed": (lambda rng, n: rng.lognormal(-0.7, 1, n), 0.0),
    "far from zero": (lambda rng, n: rng.normal(500, 1, n), 500.0),
}
CENTRES = np.random.default_rng(0).normal(size=(3, 10)) * [[0.5], [0.1], [0.5]]  # levels, slopes and log hazards
LEFT_SIDES = {"censored": f"censored(y, lower={LIMIT})", "link": "monotone(y, knots=[0.5])"}
LEFT_SIDES |= dict.fromkeys(["binomial", "beta_binomial"], "p(y, trials)")


def bent(value):
    return pt.tanh(value)


def saturating(x, height=0.5):
    return height * pt.tanh(x)


def periods(t, m, strength=(0.0, 0.0)):
    return strength[pt.cast(t >= 3, "int64")] * m


def broken_line(t, rise=(0.0, 0.0)):
    return pt.interp(t, np.array([0, 2, END]), pt.concatenate([[0.0], rise]))


class OwnWeibull(lp.Baseline):
    def log_hazard(self, t, shape, scale):
        return pt.log(shape / scale) + (shape - 1) * pt.log(t / scale)


class OwnNormal(lp.RandomEffects):
    def log_density(self, u):
        return -(u**2 + np.log(2 * np.pi)) / 2

    def random(self, rng, size):
        return rng.standard_normal(size)


class OwnSmooth(lp.Process):
    def covariance(self, s, t, sd, length=2.0):
        return sd**2 * pt.exp(-(((s - t) / length) ** 2) / 2)


@dataclass(frozen=True)
class Model:
    """The terms and the arguments that go with a choice of features."""

    choice: dict

    def has(self, feature):
        return self.choice[feature] != PLAIN[feature]

    @property
    def has_marker(self):
        return self.choice["marker"] != "none"

    @property
    def family(self):
        return self.choice["marker"] if self.choice["marker"] in FAMILIES else "gaussian"

    @property
    def owner(self):
        """The trajectory that has the terms."""
        return "mind" if self.choice["marker"] == "latent" else "y"

    @property
    def process(self):
        return PROCESSES.get(self.choice["process"])

    @property
    def second_family(self):
        """That of `z`, if there is one. It measures a latent trajectory, or else has a level of its own."""
        if self.choice["second"] in ("gaussian", "correlated"):
            return "gaussian"
        return "bernoulli" if self.has("second") or self.owner == "mind" else None

    @property
    def has_series(self):
        """Whether the Gaussian measurements are dependent, even given the effects of the subject and their parts."""
        return self.has("process") or self.choice["second"] == "correlated"

    @property
    def events(self):
        return EVENTS[self.choice["events"]]

    @property
    def states(self):
        return sorted({state for event in self.events.values() for move in event.moves.items() for state in move})

    @property
    def living(self):
        """The states in which something can still happen."""
        return {state for event in self.events.values() for state in event.moves}

    @property
    def recording(self):
        """How the states are recorded, if they are seen only at examinations."""
        if self.choice["events"] not in DIAGRAMS:
            return None
        return Recording(
            self.living,
            exact=[state for state in EXACT if state in self.states],
            has_code="coded" in self.choice["readings"],
            mistakes=MISREAD if "misread" in self.choice["readings"] else {},
        )

    @property
    def first_state(self):
        return next(iter(next(iter(self.events.values())).moves))

    @property
    def class_acts_in_hazards(self):
        return self.choice["classes"] not in ("none", "in the marker")

    @property
    def class_is_a_mediator(self):
        """Whether the hazards read something of the marker that differs by class."""
        reads_effects_alone = self.choice["association"] in ("deviation", "effect")
        return self.choice["classes"] in ("scaled", "free") or (self.has("classes") and not reads_effects_alone)

    @property
    def measures(self):
        """Those of `standardize` that are finite."""
        recurs = any(event.recurs for event in self.events.values())
        return ["chance", "time"] if recurs and self.choice["effects"] == "student_t" else ["chance", "time", "events"]

    @property
    def is_dear_to_standardize(self):
        reads_a_path = self.has("process") and self.choice["association"] not in ("trend", "slope of trend")
        return reads_a_path or (self.has("parts") and self.has("events"))

    @property
    def reads_a_random_slope(self):
        if self.choice["association"] == "slope":
            return not self.has("process")  # which has a slope of its own
        return self.choice["association"] in ("deviation", "slope of trend")

    @cached_property
    def variances(self):
        """The random effects', in the order of Σ."""
        variances = {"level": 0.6} if self.has_marker else {}
        curve = CURVES.get(self.choice["marker"])
        if curve and curve.random:
            variances["curve"] = CURVE_VARIANCES[curve.random]
        elif self.reads_a_random_slope:
            variances["slope"] = 0.06
        if self.has("second") and self.owner == "y":
            variances["second"] = 0.8
        if self.has("frailty") or any(FRAILTY in event.terms for event in self.events.values()):
            variances["frailty"] = 0.4
        return variances

    @cached_property
    def marker_terms(self):
        terms = [Intercept(0.2), Linear("arm", column("arm"), 0.6), self._of_x(0.15)]
        curve = CURVES.get(self.choice["marker"])
        if curve is None or self.choice["marker"] == "change point":
            terms.append(Linear(f"I({T})", running_time, 0.1))
        if curve:
            terms.append(curve)
        if self.choice["term"] == "entry":
            terms += TERMS["entry"]
        if self.has("classes"):
            terms.append(Linear("pattern", column("pattern"), -3.5))  # the smaller class has the lower marker
        if self.has("smooths"):
            terms.append(SmoothOfDose("s(dose, k=5)", lambda dose: np.sin(2 * dose) / 2))
        if self.has("groups"):
            terms.append(OfCentres(f"(1 + I({T}) || centre)", CENTRES[:2]))
        if self.has("parts"):
            terms.append(Known(PARTS[self.choice["parts"]][0], lambda t, people: people.deviation_of_part(t)))
        bracket = f"(1 + I({T}) | id)" if "slope" in self.variances else "(1 | id)"
        return [*terms, Known(bracket, lambda t, people: people.deviation(t))]

    @cached_property
    def hazard_terms(self):
        """By cause. The first, which has the most events, gets those that need many."""
        shared = [Linear("arm", column("arm"), -0.3), *TERMS[self.choice["term"]]]
        if self.has_marker:
            association = ASSOCIATIONS[self.choice["association"]]
            marker = f"y, across='{self.choice['across']}'" if self.has("parts") else "y"
            shared.append(association._replace(text=association.text.format(own=self.owner, y=marker)))
        if "second" in self.variances:
            shared.append(OfSecondMarker())
        if self.has("strata"):
            shared.append(Absorbed("strata(site)", lambda t, people: 0.3 * people.x["site"]))
        if self.class_acts_in_hazards:
            shared.append(Linear("pattern", column("pattern"), 1.0))
        first = [self._of_x(0.3)]
        if self.has("frailty"):
            first.append(FRAILTY)
        if self.has("smooths"):
            first.append(SmoothOfDose("s(dose, k=6)", lambda dose: dose**2 / 2 - 0.3))
        if self.has("groups"):
            first.append(OfCentres("(1 | centre)", CENTRES[2:]))
        terms = {name: [*shared, *event.terms] for name, event in self.events.items()}
        terms[next(iter(terms))] += first
        return terms

    @property
    def truths_within(self):
        """The parameters of any process, parts and correlated errors, by label. An estimated link has its own scale."""
        truths = {}
        if self.process and self.choice["marker"] != "link":
            truths |= {label: self.process.parameters[name] for name, label in self.process.labels(self.owner).items()}
        if self.has("parts"):
            truths[f"{self.owner}_part_sd[Intercept]"] = np.sqrt(PARTS[self.choice["parts"]][1][0, 0])
        if self.choice["second"] == "correlated":
            variance = SHARED_ERROR_SD**2 + FAMILIES["gaussian"][0]["sigma"] ** 2
            truths["error_corr[y, z]"] = SHARED_ERROR_SD**2 / variance
        return truths

    @property
    def true_mistakes(self):
        """The chances of any misreading, by label."""
        mistakes = self.recording.mistakes if self.recording else {}
        return {label_of(mistake): chance for mistake, chance in mistakes.items()}

    def _of_x(self, truth):
        typical = COVARIATES[self.choice["covariate"]][1]
        return Linear("x", column("x"), truth, lambda t, people: people.x["x"] - typical)

    @property
    def has_rows(self):
        return self.has("start_stop") or self.choice["term"] == "recorded"

    @property
    def own_code(self):
        baseline = OwnWeibull() if self.choice["baseline"] == "own" else self.choice["baseline"]
        of_illness = "weibull" if baseline == "step" else baseline
        return {
            "associations": {"bent": bent},
            "curves": {"saturating": saturating, "periods": periods, "broken_line": broken_line},
            "processes": {"smooth": OwnSmooth()},
            "baseline": {name: of_illness if event.is_unseen else baseline for name, event in self.events.items()},
            "random_effects": OwnNormal() if self.choice["effects"] == "own" else self.choice["effects"],
        }

    @property
    def arguments(self):
        """Those of `JointModel`, less the tables and the clock."""
        rows = {"start": "start", "stop": "stop"} if self.has_rows else {"start": "entry", "stop": "exit"}
        survival = {
            name: f"{event.left.format(**rows)} ~ {' + '.join(term.text for term in self.hazard_terms[name])}"
            for name, event in self.events.items()
        }
        arguments = self.own_code | {"longitudinal": None, "survival": survival, "time": "time"}
        arguments["likelihood"] = self.choice["likelihood"]
        if self.has_marker:
            arguments["longitudinal"] = self._longitudinal
            arguments["family"] = {"y": self.family} | ({"z": self.second_family} if self.second_family else {})
        if self.choice["second"] == "correlated":
            arguments["correlated_errors"] = [("y", "z")]
        if self.has("classes"):
            arguments["classes"] = "pattern(2) ~ arm"
        if self.choice["classes"] in ("scaled", "free"):
            arguments["class_covariance"] = self.choice["classes"]
        if self.has("ties"):
            arguments["ties"] = self.choice["ties"]
        if self.has("weights"):
            arguments |= {"weights": "w", "weight_type": self.choice["weights"]}
        if self.has("clusters"):
            arguments["cluster"] = "household"
        if self.recording:
            arguments["states"] = self.recording.argument
        return arguments

    @property
    def _longitudinal(self):
        right = " + ".join(term.text for term in self.marker_terms)
        if self.process:
            right += f" + {self.process.text}"
        if self.owner == "mind":
            return ["y ~ 0 + offset(value(mind))", "z ~ value(mind)", f"latent(mind) ~ {right}"]
        entries = [f"{LEFT_SIDES.get(self.choice['marker'], 'y')} ~ {right}"]
        if "curve" in self.variances:
            entries.append(f"{CURVES[self.choice['marker']].random}(y) ~ 1 + (1 | id)")
        if "second" in self.variances:
            entries.append("z ~ 1 + (1 | id)")
        return entries


@dataclass(frozen=True)
class Generated:
    """A model with its tables, whose times count from the origin, and the clock on which they are fitted."""

    model: Model
    visits: pd.DataFrame
    subjects: pd.DataFrame
    unit: float = 1.0
    changes: dict = field(default_factory=dict)  # of the model's arguments

    def clock(self, times):
        """Times since the origin, on that clock."""
        return self.unit * (times + ORIGIN * self.model.has("origin"))

    def on_clock(self, table):
        return table.assign(**dict(self.clock(table.filter(TIMES)).items()))

    def joint_model(self):
        arguments = self.model.arguments | self.changes | {"context": {"unit": self.unit, "zero": self.clock(0.0)}}
        if self.model.has("origin"):
            arguments["origin"] = self.clock(0.0)
        visits, subjects = self.tables_of(self.subjects["id"])
        return lp.JointModel(visits=visits, subjects=subjects, **arguments)

    def fit(self):
        return self.joint_model().fit(progressbar=False, threads=1)

    def population(self):
        """The subjects to standardize over, and the arguments that say so. A few, where that is dear."""
        people = self.subjects.drop_duplicates("id")
        if not self.model.is_dear_to_standardize:
            return people, {}
        few = people[people["id"].abs() < FEW_SUBJECTS].assign(w=1)
        return few, {"over": self.as_population(self.on_clock(few).drop(columns="entry"))}

    def as_population(self, people):
        """Some subjects' rows as `over` takes them: one for each of their parts, if they have any."""
        if not self.model.has("parts"):
            return people
        eyes = self.visits[["id", "eye"]].dropna().drop_duplicates()
        by_eye = people.assign(row=np.arange(len(people))).merge(eyes)
        return by_eye.assign(id=by_eye["row"])

    def tables_of(self, ids):
        """Some subjects' visits and rows, as a model or a prediction takes them."""
        visits, subjects = (self.on_clock(table[table["id"].isin(ids)]) for table in (self.visits, self.subjects))
        if self.model.recording:  # then a subject has one row, and `visits` has the covariate that changes
            return visits, subjects.drop(columns=["start", "stop", "switched"]).drop_duplicates()
        return visits if self.model.has_marker else None, subjects

    def split(self, cuts):
        """With rows cut in two where a time of theirs falls inside them. The first part ends in nothing."""
        rows = self.subjects
        is_cut = (rows["start"] < cuts) & (cuts < rows["stop"])
        nothing = {"outcome": "censored", "to": "censored", "fall": 0, "death": 0}
        first = rows.assign(stop=cuts, **{name: value for name, value in nothing.items() if name in rows})[is_cut]
        rows = pd.concat([first, rows.assign(start=cuts.where(is_cut, rows["start"]))])
        return replace(self, subjects=rows.sort_values(["id", "start"], ignore_index=True))

    def rounded(self):
        """With each row ending at the next tick, so that events are tied, unless the next row would then be empty."""
        rows = self.subjects
        ticks = np.ceil(rows["stop"] / TICK) * TICK
        next_stop = rows.groupby("id")["stop"].shift(-1, fill_value=np.inf)
        stops = ticks.where(ticks < next_stop, rows["stop"])
        starts = stops.groupby(rows["id"]).shift().fillna(rows["start"])
        exits = stops.groupby(rows["id"]).transform("max")
        return replace(self, subjects=rows.assign(exit=exits, start=starts, stop=stops))


def generate(choice, seed=0, subjects=SUBJECTS):
    """The model with these features and otherwise plain ones, and a cohort."""
    model = Model(PLAIN | choice)
    drawn, examinations = _simulate(model, seed, subjects)
    unseen = drawn.subjects.filter(regex="^(pattern|stretch|path)$| of part ").columns
    rows = drawn.subjects.drop(columns=unseen)
    if "start" not in rows:
        rows = rows.assign(start=rows["entry"], stop=rows["exit"])
    # A household lies within a centre.
    rows["household"] = rows["centre"] + 10 * (rows.groupby("centre")["id"].rank("dense") // 2)
    visits = drawn.visits
    if model.has("parts"):
        visits = _by_eye(visits, rows.groupby("id")["parts"].first())
    if model.choice["second"] == "correlated":
        visits = _with_shared_errors(visits, np.random.default_rng([seed, 2]))
    if model.recording:
        visits = visits.merge(examinations, how="outer", on=["id", "time"])
    if model.recording and model.choice["term"] == "recorded":
        visits = _with_switches(visits, rows.set_index("id"))
    case = Generated(model, visits.assign(trials=TRIALS), rows)
    if model.has("ties"):
        case = case.rounded()
    if model.has_rows:
        case = case.split(case.subjects["switch"])
    return replace(case, subjects=case.subjects.eval("switched = 1.0 * (start >= switch)"))


def _by_eye(visits, counts):
    """A row for each part that a subject has, whose names differ between subjects. A whole subject's `z` is on one."""
    tables = []
    for part in range(len(EYES)):
        rows = visits[visits["id"].map(counts) > part]
        measured = rows.filter(like=f" in part {part}").rename(columns=lambda name: name[0])
        eyes = np.array(list(EYES))[(rows["id"] + part) % len(EYES)]
        tables.append(rows.filter(["id", "time", "z"] if part == 0 else ["id", "time"]).assign(eye=eyes, **measured))
    return pd.concat(tables).sort_values(["id", "time"], ignore_index=True)


def _with_shared_errors(visits, rng):
    """With an error that both markers have, and with visits that lack one or the other."""
    shared = rng.normal(0, SHARED_ERROR_SD, len(visits))
    lacking = rng.choice(["y", "z", ""], len(visits), p=[0.1, 0.2, 0.7])
    return visits.assign(**{name: (visits[name] + shared).mask(lacking == name) for name in ("y", "z")})


def _with_switches(visits, subjects):
    """With `switched` on every row, and a row at each time at which it changes."""
    switches = subjects.query("entry < switch < exit")["switch"].rename("time").reset_index()
    visits = pd.concat([visits, switches]).sort_values(["id", "time"], ignore_index=True)
    return visits.assign(switched=1.0 * (visits["time"] >= visits["id"].map(subjects["switch"])))


def _examined(model, rng, invited, lives, subjects):
    """The first of the invited who can enter, with their visits until they leave; and their examinations."""
    recording = model.recording
    can_enter = {model.first_state} if model.choice["likelihood"] == "conditional" else model.living
    entries = invited.subjects["entry"]
    enrolled = [id for id, life in enumerate(lives) if state_at(life, entries[id]) in can_enter][:subjects]
    times = invited.visits.groupby("id")["time"]
    tables = [
        recording.examinations(rng, lives[id], np.union1d(times.get_group(id), END)).assign(id=number)
        for number, id in enumerate(enrolled)
    ]
    examinations = pd.concat(tables, ignore_index=True)
    exits = examinations.groupby("id")["time"].max()
    numbers = pd.Series(range(subjects), enrolled)
    visits, rows = (
        table[table["id"].isin(enrolled)].assign(id=lambda kept: kept["id"].map(numbers)).reset_index(drop=True)
        for table in (invited.visits, invited.subjects.drop(columns=["event", "outcome"]))
    )
    visits = visits[visits["time"] <= visits["id"].map(exits)]
    if not model.has_marker:
        visits = visits[["id", "time"]].merge(examinations[["id", "time"]])
    return replace(invited, visits=visits, subjects=rows.assign(exit=exits)), examinations


def _simulate(model, seed, subjects):
    """A cohort, and its examinations if it has any."""
    trajectory = total([term.true for term in model.marker_terms]) if model.has_marker else None
    variances = model.variances or {"unused": 1.0}
    paths = model.process.draw(np.random.default_rng([seed, 1]), MOST_DRAWN * subjects) if model.process else None
    unused_paths = count()
    across = Across(model.choice["across"]) if model.has("parts") else None

    def people(effects, x, onsets=None):
        b = {name: effect * x["stretch"] for name, effect in zip(variances, effects)}
        return People(x, b, trajectory, onsets=onsets or {}, paths=paths, across=across)

    log_ratios = {name: total([term.true for term in terms]) for name, terms in model.hazard_terms.items()}

    def cause(name, event):
        options = dict(event.options)
        return event.kind(lambda t, m, x: log_ratios[name](t, people(m.effects, x, m.onsets)), event.rate, **options)

    def marker(family, value):
        return lp.datasets.Marker(lambda t, b, x: value(t, people(b, x)), 0.5, family, FAMILIES[family][0])

    def markers():
        """Each part's measurements are drawn as a marker of their own."""
        if not model.has_marker:
            return {"y": marker("gaussian", running_time)}
        families = {"y": model.family} | ({"z": model.second_family} if model.owner == "mind" else {})
        drawn = {name: marker(family, marker_value) for name, family in families.items()}
        if model.has("parts"):
            drawn = {
                f"{name} in part {part}": marker(family, lambda t, people, part=part: people.in_part(part).value(t))
                for name, family in families.items()
                for part in range(len(EYES))
            }
        if "second" in variances:
            drawn["z"] = marker(model.second_family, lambda t, people: people.b["second"])
        return drawn

    def within(rng, n):
        columns = {"path": np.fromiter(unused_paths, int, n)} if model.process else {}
        if model.has("parts"):
            columns["parts"] = rng.choice([1, 2, 3], n, p=[0.3, 0.5, 0.2])
            columns |= draw_part_effects(rng, n, PARTS[model.choice["parts"]][1])
        return columns

    def covariates(rng, n):
        arm = rng.integers(2, size=n)
        has_heavy_tails = model.choice["effects"] == "student_t"
        most = MOST_STRETCH if any(event.recurs for event in model.events.values()) else np.inf
        return {
            "x": COVARIATES[model.choice["covariate"]][0](rng, n),
            "arm": arm,
            "pattern": 1.0 * (rng.random(n) < 0.2 + 0.2 * arm),
            "switch": rng.uniform(0, END, n),
            "site": rng.integers(2, size=n),
            "dose": rng.uniform(-1.5, 1.5, n),
            "centre": rng.integers(10, size=n),
            "w": rng.uniform(0.5, 2, n) if model.choice["weights"] == "sampling" else rng.integers(1, 3, n),
            "stretch": np.sqrt(2 / rng.chisquare(3, n)).clip(max=most) if has_heavy_tails else np.ones(n),
            **within(rng, n),
        }

    simulate = partial(
        lp.datasets.simulate,
        markers=markers(),
        random_cov=np.diag(list(variances.values())),
        end=END,
        entry=lambda rng, n: np.maximum(rng.uniform(-1, 2, n), 0),
        covariates=covariates,
        breaks=["switch"],
        random_seed=seed,
    )
    if not model.recording:
        return simulate(subjects, causes={name: cause(name, event) for name, event in model.events.items()}), None

    # The package's simulator enrols nobody who has moved, so it draws only the people and their markers.
    invited = simulate(INVITED * subjects, causes={"never": lp.datasets.Cause(lambda t, m, x: 0.0, baseline=0.0)})
    x = {name: values.to_numpy()[:, None] for name, values in invited.subjects.items()}
    effects = invited.latent.filter(regex=r"^b\d").to_numpy().T[:, :, None]
    rng = np.random.default_rng([seed, 3])
    lives = draw_lives(rng, model.events, log_ratios, people(effects, x), model.first_state, END)
    return _examined(model, rng, invited, lives, subjects)
