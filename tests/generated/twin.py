"""The slow twin of every prediction: people drawn from a fitted model, and followed event by event.

It reads a fit's estimates, and shares no code with `ltrc_pp.prediction`. Times count from the origin.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from generated.families import DENSITIES, Family
from generated.models import END
from generated.moves import carried_on
from generated.terms import People, total
from generated.within import SOFTNESS, Across, Series, draw_part_effects, root
from scipy import special

DRAWS = 20_000
PROPOSALS = 10 * DRAWS  # from which a subject's visits pick those
CELL = 0.025  # the length of time over which a smooth hazard is taken as constant
INSTANT = 1e-6
MOST_EVENTS = 150  # for one person, which only heavy tails reach
COVARIATES = ["x", "arm", "switch", "switched", "site", "dose", "centre", "entry", "parts"]


class Mean(NamedTuple):
    """A Monte Carlo estimate, with each draw's part in its error."""

    value: float
    parts: np.ndarray

    @property
    def error(self):
        return np.linalg.norm(self.parts)

    def minus(self, other):
        return Mean(self.value - other.value, self.parts - other.parts)

    def over(self, other):
        ratio = self.value / other.value
        return Mean(ratio, (self.parts - ratio * other.parts) / other.value)


@dataclass(frozen=True)
class Sample:
    """Weighted draws of people, each with their state and the times from which their clocks run."""

    people: People
    weights: np.ndarray  # which add up to 1
    now: float
    state: np.ndarray
    arrival: np.ndarray  # in that state
    last_recurrence: np.ndarray
    inflation: float = 1.0  # of Monte Carlo errors, where draws repeat

    def mean(self, values):
        values = np.broadcast_to(np.ravel(values), len(self.weights)).astype(float)
        mean = self.weights @ values
        return Mean(mean, self.inflation * self.weights * (values - mean))


class Measurement(NamedTuple):
    """One marker at one visit, with its trajectory for each of some people."""

    marker: str
    row: int  # among the visits
    time: float
    value: float
    family: Family
    m: np.ndarray
    parameters: dict

    @property
    def log_density(self):
        return self.family.log_density(self.value, self.m, self.parameters)

    @property
    def residuals(self):
        """On the scale of any estimated link."""
        if "linked" in self.parameters:
            return np.interp(self.value, self.parameters["values"], self.parameters["linked"]) - self.m
        return self.value - self.m


class Cells(NamedTuple):
    """A baseline as masses on stretches of its clock. A jump is a stretch of no length."""

    left: np.ndarray
    right: np.ndarray
    mass: np.ndarray  # (strata, cells)
    tied: np.ndarray  # how many jumps share each time
    escaped: np.ndarray  # the part of the mass that Efron's rule spares those whose event comes then


@dataclass(frozen=True)
class Hazard:
    """One cause's."""

    cells: Cells
    predictor: object
    resets: bool

    def by_cell(self, people, zero, start, stop, left_over=0.0):
        """Each cell's part of H over (start, stop], with where that part begins and ends, and the cells.

        Times are (n, 1). `left_over` is the share of a jump at `start` itself that is still to come.
        """
        zero = zero if self.resets else np.zeros((1, 1))
        kept = np.flatnonzero((self.cells.right >= np.min(start - zero)) & (self.cells.left <= np.max(stop - zero)))
        left = zero + self.cells.left[kept]
        right = zero + self.cells.right[kept]
        first = np.clip(left, start, stop)
        last = np.clip(right, start, stop)
        if (self.cells.left == self.cells.right).all():
            is_now = np.abs(right - start) < 1e-9
            share = np.where(is_now, left_over, (right > start) & (right < stop + 1e-9))
        else:
            share = (last - first) / (right - left)
        stratum = self._stratum(people)
        with np.errstate(over="ignore", divide="ignore"):
            logs = np.log(share * self.cells.mass[:, kept][stratum]) + self.predictor((first + last) / 2, people)
            return np.exp(np.minimum(logs, 50)), *np.broadcast_arrays(first, last, logs)[:2], kept

    def spent(self, people, zero, start, stop):
        """H over (start, stop]: (n,)."""
        start, stop, zero = (np.reshape(time, (-1, 1)) for time in (start, stop, zero))
        return self.by_cell(people, zero, start, stop)[0].sum(axis=1)

    def log_event(self, people, zero, time):
        """What an event adds to the log-likelihood of b, beside −H up to and including its time: (n,)."""
        at_event = np.abs(self.cells.right + self.resets * zero - time) < 1e-9
        escaped = self.cells.escaped[self._stratum(people)] @ at_event
        predictor = np.ravel(self.predictor(time, people))
        return predictor + escaped * np.exp(np.minimum(predictor, 600))

    def _stratum(self, people):
        return np.int_(people.x["site"][:, 0]) % len(self.cells.mass)

    def reached(self, people, zero, start, stop, amount, left_over=0.0):
        """When H reaches some amounts (n,), or else ∞; how far into its cell that is; and how tied that cell is."""
        zero, start, left_over = (np.reshape(values, (-1, 1)) for values in (zero, start, left_over))
        parts, first, last, kept = self.by_cell(people, zero, start, stop, left_over)
        if not len(kept):
            return np.full(len(people), np.inf), np.zeros(len(people)), np.ones(len(people))
        totals = np.cumsum(parts, axis=1)
        at = np.arange(len(people)), np.argmax(totals >= amount[:, None], axis=1)
        into = np.clip(1 - (totals[at] - amount) / np.maximum(parts[at], 1e-300), 0, 1)
        time = np.where(totals[:, -1] >= amount, first[at] + into * (last[at] - first[at]), np.inf)
        return time, into, self.cells.tied[kept][at[1]]


class Future(NamedTuple):
    """What became of a sample: each state that they came to be in, from when, and each cause's events."""

    sample: Sample
    states: np.ndarray  # (rounds, n)
    since: np.ndarray  # (rounds, n) ∞ once nothing more happens
    events: dict  # by cause, (·, n) likewise

    def is_in(self, states, time):
        current = np.take_along_axis(self.states, (self.since <= time + 1e-9).sum(axis=0)[None] - 1, axis=0)[0]
        return np.isin(current, list(states))

    def time_in(self, states, time):
        lengths = np.diff(np.minimum(self.since, time), axis=0, append=time)
        return np.sum(lengths * np.isin(self.states, list(states)), axis=0)

    def count(self, cause, time):
        return np.sum(self.events[cause] <= time + 1e-9, axis=0)


class Twin:
    """A fit's model in plain NumPy."""

    def __init__(self, case, fit):
        self.case = case
        self.model = case.model
        self.events = case.model.events
        self.fit = fit
        self.params = fit.params
        self.trajectory = None
        if self.model.has_marker:
            self.trajectory = total([term.fitted(fit, self.model.owner) for term in self.model.marker_terms])
        self.process = self.model.process and self.model.process.fitted(fit, self.model.owner)
        self.recording = self.model.recording and self.model.recording.fitted(fit)
        self.across = None
        if self.model.has("parts"):
            self.across = Across(self.model.choice["across"], SOFTNESS * fit._fitted.design.spreads[0])
        self.hazards = {
            name: Hazard(self._cells(name), total([term.fitted(fit, name) for term in terms]), self.events[name].resets)
            for name, terms in self.model.hazard_terms.items()
        }

    def _cells(self, name):
        fitted = self.fit._fitted
        cause = list(self.events).index(name)
        zero = 0.0 if self.events[name].resets else self.case.clock(0.0)
        strata = range(2 if self.model.has("strata") else 1)
        if self.model.own_code["baseline"][name] != "step":
            edges = np.arange(0, END, CELL)
            curves = [
                self.fit.cumulative_hazard(zero + edges, cause=name, stratum=stratum if len(strata) > 1 else None)
                for stratum in strata
            ]
            return Cells(edges[:-1], edges[1:], np.diff(curves), np.ones(len(edges) - 1), 0 * np.diff(curves))
        of_cause = fitted.jumps.cause == cause
        sizes = (np.exp(fitted.log_jumps(fitted.x)) * fitted.competing)[of_cause]
        times, place = np.unique(fitted.jumps.time[of_cause] - zero, return_inverse=True)
        jumps = pd.DataFrame({"place": place, "stratum": fitted.jumps.stratum[of_cause], "size": sizes})
        at_one_time = jumps.groupby(["place", "stratum"])["size"]
        jumps["tied"] = at_one_time.transform("size")
        jumps["escaped"] = sizes * at_one_time.cumcount() / jumps["tied"]
        mass, escaped = (
            jumps.pivot_table(name, "stratum", "place", "sum", fill_value=0.0)
            .reindex(strata, fill_value=0.0)
            .to_numpy()
            for name in ("size", "escaped")
        )
        return Cells(times, times, mass, jumps.groupby("place")["tied"].mean().to_numpy(), escaped)

    # Who enters

    def _entry_columns(self, entry, state):
        """What the adjusted likelihood lets b and the classes depend on, by name, and what its scale depends on."""
        adjustment = self.fit._fitted.design.entry
        if adjustment is None:
            return {}, 0.0
        *columns, rank = adjustment.basis.at_times(np.array([self.case.clock(entry)]))[0]
        columns = dict(zip(adjustment.names, columns))
        for name, share in zip([name for name in columns if name.startswith("state ")], adjustment.basis.state_shares):
            columns[name] = float(name == f"state {state}") - share
        return columns, rank

    def _covariances(self):
        """Σ in each class."""
        first = self.fit.random_cov
        if self.model.choice["classes"] == "free":
            sds = np.array([self.params[f"pattern_sd[1: {name}]"] for name in first])
            upper = [[self.params.get(f"pattern_corr[1: {one}, {other}]", 0.0) for other in first] for one in first]
            return first.to_numpy(), np.outer(sds, sds) * (np.eye(len(sds)) + upper + np.transpose(upper))
        return first.to_numpy(), first.to_numpy() * self.params.get("pattern_scale[1]", 1.0) ** 2

    def draw_people(self, rng, x, for_markers, entry, state):
        """People with these covariates (n, 1), with a class and random effects as at this time and state of entry."""
        count = len(x["arm"])
        columns, rank = self._entry_columns(entry, state)
        luck = rng.logistic(size=(count, 1))
        if self.model.has("classes") and "pattern" not in x:
            arm = (x | for_markers if self.model.class_is_a_mediator else x)["arm"]
            log_odds = self.params["pattern_coef[1: Intercept]"] + self.params["pattern_coef[1: arm]"] * arm
            log_odds += sum(
                self.params.get(f"pattern_entry[1: {name}]", 0.0) * value for name, value in columns.items()
            )
            x = x | {"pattern": 1.0 * (luck < log_odds)}
        names = self.fit.random_cov.index
        u = rng.standard_normal((count, len(names)))
        if "random_nu" in self.params:
            u *= np.sqrt(self.params["random_nu"] / rng.chisquare(self.params["random_nu"], (count, 1)))
        first, second = (u @ root(covariance).T for covariance in self._covariances())
        centred = np.where(x.get("pattern", 0), second, first)
        b = {}
        for key, name, values in zip(self.model.variances, names, centred.T, strict=True):
            mean = sum(self.params.get(f"entry_mean[{name}, {term}]", 0.0) * value for term, value in columns.items())
            scale = np.exp(self.params.get(f"entry_log_scale[{name.partition(':')[0]}]", 0.0) * rank)
            b[key] = (mean + scale * values)[:, None]
        onsets = {name: np.full((count, 1), np.inf) for name, event in self.events.items() if event.is_unseen}
        if self.across:
            effects = draw_part_effects(rng, count, self._covariance_of_parts())
            x = x | {name: values[:, None] for name, values in effects.items()}
        return People(x, b, self.trajectory, for_markers, onsets, across=self.across)

    def _covariance_of_parts(self):
        sds = self.params.filter(like="_part_sd[").to_numpy()
        correlation = self.params.filter(like="_part_corr[").sum()  # of which there is one at most
        return np.outer(sds, sds) * np.where(np.eye(len(sds)), 1, correlation)

    def _chance_of_entry(self, people, entry, state):
        """Under the conditional likelihood, that of being in a state then. Unless moves are unseen, it is the first."""
        if self.fit.likelihood != "conditional":
            return np.ones(len(people))
        if self.recording:
            at_origin = self._surely_in(self.model.first_state, len(people))
            return self._carried_on(at_origin, people, 0.0, entry)[state]
        barring = [
            name for name, event in self.events.items() if self.model.first_state in event.moves and not event.recurs
        ]
        return np.exp(-sum((self.hazards[name].spent(people, 0, 0, entry) for name in barring), np.zeros(len(people))))

    def newcomers(self, table, weights, start, at, markers_at=None, seed=0, state=None):
        """The rows of a table with some covariates set, entering at `start` in a state, or else in the first."""
        state = state or self.model.first_state
        row = np.repeat(np.arange(len(table)), DRAWS // len(table))
        table = table.filter(COVARIATES).assign(**{"entry": start} | at)
        x = {name: values.to_numpy(float)[row, None] for name, values in table.items()}
        for_markers = {name: np.full((len(row), 1), float(value)) for name, value in (markers_at or {}).items()}
        rng = np.random.default_rng(seed)
        people = self.draw_people(rng, x, for_markers, start, state)
        if self.process:
            people = _with_paths(people, self.process.draw(rng, len(people)))
        chances = self._chance_of_entry(people, start, state)
        shares = chances * (np.asarray(weights) / np.sum(weights) / np.bincount(row, chances))[row]
        return Sample(people, shares, start, np.full(len(row), state, object), *np.full((2, len(row)), start))

    # What a subject's past says of them

    def measurements(self, people, time):
        """For each marker, its family, and that family's trajectory and parameters."""
        m = people.value(time)[:, 0]
        names = ("sigma", "nu", "alpha", "kappa", "psi")
        parameters = {name: self.params[f"y_{name}"] for name in names if f"y_{name}" in self.params}
        parameters["threshold"] = self.params.filter(like="y_threshold").to_numpy()
        if self.model.choice["marker"] == "link":
            parameters["values"] = np.linspace(self.case.visits["y"].min(), self.case.visits["y"].max(), 2001)
            link = self.fit._fitted.structure.markers[0].family.transformed
            parameters["linked"] = link(parameters["values"], self.params.filter(like="y_link").to_numpy())
        markers = {"y": (DENSITIES.get(self.model.choice["marker"], DENSITIES["gaussian"]), m, parameters)}
        if self.model.owner == "mind":
            deviation = self.params["z_coef[value(mind)]"] * m
        elif self.model.has("second"):
            deviation = people.b["second"][:, 0]
        else:
            return markers
        family = DENSITIES[self.model.second_family]
        return markers | {
            "z": (family, self.params["z_coef[Intercept]"] + deviation, {"sigma": self.params.get("z_sigma")})
        }

    def _measured(self, people, visits):
        """Yield each measurement that was made."""
        visits = visits[visits.filter(["y", "z"]).notna().any(axis=1)]
        eyes = sorted(set(visits.get("eye", [])))
        for row, visit in enumerate(visits.to_dict("records")):
            in_part = people.in_part(eyes.index(visit["eye"])) if eyes else people
            for name, (family, m, parameters) in self.measurements(in_part, visit["time"]).items():
                if not np.isnan(visit[name]):
                    yield Measurement(name, row, visit["time"], visit[name], family, m, parameters)

    def _series(self, measurements, entry):
        """Some Gaussian measurements, whose trajectories lack any process."""
        markers, rows, times = np.array([measurement[:3] for measurement in measurements], object).T
        sigmas = np.array([self.params[f"{marker}_sigma"] for marker in markers])
        correlations = np.where(np.equal.outer(markers, markers), 1, self.params.get("error_corr[y, z]", 0.0))
        covariance = np.outer(sigmas, sigmas) * correlations * np.equal.outer(rows, rows)
        loadings = np.where(markers == "y", 1, self.params.get("z_coef[value(mind)]", 0.0))
        clock = times.astype(float)
        if self.process:
            clock = self.process.clock(clock, entry)
            covariance += np.outer(loadings, loadings) * self.process.between(clock, clock)
        residuals = np.column_stack([measurement.residuals for measurement in measurements])
        return Series(clock, loadings, covariance, residuals)

    def _given_visits(self, rng, people, visits, entry):
        """Those of some proposals whom the visits pick, with paths given those visits; and each proposal's chance."""
        logs = np.zeros(len(people))
        dependent = []
        for measurement in self._measured(people, visits):
            if self.model.has_series and measurement.family is not DENSITIES["bernoulli"]:
                dependent.append(measurement)
            else:
                logs += np.nan_to_num(measurement.log_density, nan=-np.inf)
        if dependent:
            series = self._series(dependent, entry)
            logs += series.log_density()
        chances = special.softmax(logs)
        picked = rng.choice(len(people), DRAWS, p=chances)
        people = people.select(picked)
        if self.process:
            paths = self.process.draw_given(rng, series._replace(residuals=series.residuals[picked]))
            people = _with_paths(people, paths)
        return people, chances

    def given_past(self, id, landmark, seed=0):
        """One subject, given their visits and their events up to a landmark."""
        rng = np.random.default_rng(seed)
        rows = self.case.subjects.query("id == @id and start <= @landmark")
        visits = self.case.visits.query("id == @id and time <= @landmark and @self.model.has_marker")
        entry = rows["entry"].iloc[0]
        examinations = self._examinations(id, landmark)
        state = examinations[0][1] if examinations else self.model.first_state
        people = self.draw_people(rng, _repeated(rows.iloc[0], PROPOSALS), {}, entry, state)
        people, chances = self._given_visits(rng, people, visits, entry)
        inflation = np.sqrt(1 + DRAWS * chances @ chances)
        weights = self._chance_of_entry(people, entry, state)
        if examinations:
            people, by_state = self._through_examinations(people, rows, examinations, landmark)
            totals = np.cumsum(list(by_state.values()), axis=0)
            states = np.array(list(by_state), object)[np.argmax(totals >= totals[-1] * rng.random(DRAWS), axis=0)]
            weights = weights * totals[-1] / (weights @ totals[-1])
            return Sample(people, weights, landmark, states, *np.full((2, DRAWS), entry), inflation)
        for name in people.onsets:
            free = rows[f"{name}_last_free"].iloc[0]
            free = free if free <= landmark else max([entry, *visits["time"]])
            seen = rows[f"{name}_first_seen"].iloc[0]
            people, chance = self._with_onset(
                rng, people, name, rows, free, seen if seen <= landmark else np.inf, landmark
            )
            weights = weights * chance
        people, chance, state, arrival, last_recurrence = self._through_rows(people, rows, landmark)
        states = np.full(DRAWS, state, object)
        for name, onset in people.onsets.items():
            states = np.where(onset[:, 0] <= landmark, _moved(self.events[name], states), states)
        weights = weights * chance / (weights @ chance)
        return Sample(
            people, weights, landmark, states, *np.full((2, DRAWS), [[arrival], [last_recurrence]]), inflation
        )

    def _examinations(self, id, landmark):
        """A subject's times and readings up to a landmark, if the model has any."""
        if not self.recording:
            return []
        records = self.case.visits.query("id == @id and time <= @landmark")[["time", "state"]].dropna()
        return sorted(set(records.itertuples(index=False, name=None)))

    def _surely_in(self, state, count):
        return {other: np.full(count, float(other == state)) for other in self.model.states}

    def _carried_on(self, chances, people, start, stop):
        """The chances of the states at `stop`, and of having entered no exact one since `start`."""
        span = np.reshape([start, stop], (2, 1, 1))
        hazards = {name: hazard.by_cell(people, 0, *span)[0] for name, hazard in self.hazards.items()}
        return carried_on(chances, self.events, hazards, self.recording.exact)

    def _through_examinations(self, people, rows, examinations, landmark):
        """By state, the chance of the examinations after the first and of being in it at the landmark."""
        (now, previous), *later = examinations
        chances = self._surely_in(previous, len(people))
        for time, reading in [*later, (landmark, None)]:
            for people, _, span in _pieces(people, rows, now, time):  # noqa: B020
                chances = self._carried_on(chances, people, *span)
            if reading in self.recording.exact and reading != previous:
                chances = self._on_entering(reading, chances, people, time)
            elif reading is not None:
                chances = {state: chances[state] * self.recording.chance_of(reading, state) for state in chances}
            now = time
            previous = reading
        return people, chances

    def _on_entering(self, exact_state, chances, people, time):
        """The chance of entering an exact state in the instant before a time, from any other."""
        entering = sum(
            chances[source] * self.hazards[name].spent(people, 0, time - INSTANT, time)
            for name, event in self.events.items()
            for source, target in event.moves.items()
            if target == exact_state
        )
        return self._surely_in(exact_state, len(people)) | {exact_state: entering}

    def _with_onset(self, rng, people, name, rows, free, seen, landmark):
        """People with a time for an illness that began after `free` and by `seen`, and the chance that it did."""
        hazard = self.hazards[name]

        def spent(start, stop):
            return sum(hazard.spent(on_row, 0, *span) for on_row, _, span in _pieces(people, rows, start, stop))

        by_then = -np.expm1(-spent(free, seen)) if np.isfinite(seen) else np.ones(len(people))
        amount = -np.log1p(-by_then * rng.random(len(people)))
        onset = np.full(len(people), np.inf)
        for on_row, _, (start, stop) in _pieces(people, rows, free, min(seen, landmark)):
            onset = np.minimum(onset, hazard.reached(on_row, 0, start, stop, np.where(amount > 0, amount, np.inf))[0])
            amount = amount - hazard.spent(on_row, 0, start, stop)
        chance = np.exp(-spent(rows["entry"].iloc[0], free)) * by_then
        return replace(people, onsets=people.onsets | {name: onset[:, None]}), chance

    def _through_rows(self, people, rows, landmark):
        """The likelihood of the events that are seen, and how things stand after them."""
        state = self.model.first_state
        arrival = last_recurrence = rows["entry"].iloc[0]
        logs = np.zeros(len(people))
        for people, row, (start, stop) in _pieces(people, rows, arrival, landmark):  # noqa: B020
            at_risk = {
                name: event for name, event in self.events.items() if state in event.moves and not event.is_unseen
            }
            for name, event in at_risk.items():
                logs -= self.hazards[name].spent(people, last_recurrence if event.recurs else arrival, start, stop)
            for name, event in at_risk.items():
                has_come = row[name] == 1 if event.recurs else row.get("to") == event.moves[state]
                if has_come and row["stop"] <= landmark:
                    logs += self.hazards[name].log_event(people, last_recurrence if event.recurs else arrival, stop)
                    last_recurrence, arrival = (stop, arrival) if event.recurs else (last_recurrence, stop)
                    state = event.moves[state]
                    break
        return people, np.exp(logs - logs.max()), state, arrival, last_recurrence

    # What becomes of them

    def follow(self, sample, end, seed=1):
        """Draw each one's next move again and again, and then their recurrences while they live."""
        rng = np.random.default_rng(seed)
        people = sample.people
        count = len(people)
        moves = [name for name, event in self.events.items() if not event.recurs]
        events = {name: [np.full(count, np.inf)] for name in self.events}
        states = [sample.state]
        since = [np.full(count, sample.now)]
        arrival = sample.arrival
        while moves and np.isfinite(since[-1]).any() and len(since) < MOST_EVENTS:
            times = np.full((len(moves), count), np.inf)
            order = times.copy()
            for place, name in enumerate(moves):
                amount = rng.exponential(size=count)
                who = np.flatnonzero(np.isfinite(since[-1]) & np.isin(states[-1], list(self.events[name].moves)))
                if len(who):
                    time, into, _ = self.hazards[name].reached(
                        people.select(who), arrival[who], since[-1][who], end, amount[who]
                    )
                    times[place, who] = time
                    order[place, who] = time + 1e-8 * into  # within one jump, whichever is reached sooner
            winner = order.argmin(axis=0)
            time = times[winner, np.arange(count)]
            state = states[-1]
            for place, name in enumerate(moves):
                has_come = np.isfinite(time) & (winner == place)
                events[name].append(np.where(has_come, time, np.inf))
                state = np.where(has_come, _moved(self.events[name], state), state)
                if name in people.onsets:
                    onset = np.where(has_come[:, None], time[:, None], people.onsets[name])
                    people = replace(people, onsets=people.onsets | {name: onset})
            arrival = np.where(np.isfinite(time), time, arrival)
            states.append(state)
            since.append(time)
        death = np.where(np.isin(states, list(self.model.living)), np.inf, since).min(axis=0)
        for name in (name for name, event in self.events.items() if event.recurs):
            events[name] += self._recurrences(rng, self.hazards[name], sample, np.minimum(death, end))
        return Future(sample, np.array(states), np.array(since), {name: np.array(events[name]) for name in events})

    def _recurrences(self, rng, hazard, sample, until):
        """Within one jump the events are a Poisson process, but nobody has two of several that are tied."""
        count = len(until)
        now = np.full(count, sample.now)
        zero = sample.last_recurrence.copy()
        left_over = np.zeros(count)
        who = np.arange(count)
        times = []
        while len(who) and len(times) < MOST_EVENTS:
            amount = rng.exponential(size=count)[who]
            luck = rng.random(count)[who]
            time, into, tied = hazard.reached(
                sample.people.select(who), zero[who], now[who], until[who, None], amount, left_over[who]
            )
            times.append(np.full(count, np.inf))
            times[-1][who] = time
            share = np.where(np.abs(time - now[who]) < 1e-9, left_over[who], 1.0)
            left_over[who] = 0.0 if hazard.resets else share * (1 - into) * (luck < 1 / tied)
            now[who] = zero[who] = time
            who = who[np.isfinite(time)]
        return times

    def hazard(self, future, name, time, window):
        """The mean in a window, among those at risk at its middle. If the clock resets, events over time at risk."""
        sample = future.sample
        event = self.events[name]
        start = time - window / 2
        stop = time + window / 2
        if event.resets:
            at_risk = future.time_in(event.moves, stop) - future.time_in(event.moves, start)
            return sample.mean(future.count(name, stop) - future.count(name, start)).over(sample.mean(at_risk))
        is_ill = {illness: ~future.is_in(self.events[illness].moves, time)[:, None] for illness in sample.people.onsets}
        people = replace(sample.people, onsets={name: np.where(ill, -np.inf, np.inf) for name, ill in is_ill.items()})
        at_risk = future.is_in(event.moves, time)
        rates = self.hazards[name].spent(people, 0, start, stop) / window
        return sample.mean(at_risk * rates).over(sample.mean(at_risk)) if at_risk.any() else sample.mean(0.0)


def _with_paths(people, paths):
    return replace(people, x=people.x | {"path": np.arange(len(people))[:, None]}, paths=paths)


def _repeated(row, count):
    return {name: np.full((count, 1), float(row[name])) for name in COVARIATES if name in row}


def _moved(event, states):
    return np.select([states == source for source in event.moves], list(event.moves.values()), states)


def _pieces(people, rows, start, stop):
    """Yield the people with each row's covariates, that row, and its part of (start, stop]."""
    for row in rows.to_dict("records"):
        if row["stop"] > start and row["start"] <= stop:
            on_row = replace(people, x=people.x | _repeated(row, len(people)))
            yield on_row, row, (max(row["start"], start), min(row["stop"], stop))
