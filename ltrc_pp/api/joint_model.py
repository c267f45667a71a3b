"""`JointModel`: describing a model, and fitting it by maximum likelihood or by MCMC."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from ltrc_pp.answers.classes import NO_CLASSES
from ltrc_pp.api.class_choice import ClassComparison
from ltrc_pp.api.joint_fit import JointFit
from ltrc_pp.bayes import mcmc, sampling
from ltrc_pp.bayes.mode import with_priors
from ltrc_pp.bayes.priors import priors_for
from ltrc_pp.data.classes import with_known_classes
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.events import KINDS
from ltrc_pp.data.frames import column_names
from ltrc_pp.data.groups import check_guessed_id, subject_column
from ltrc_pp.data.parts import part_column
from ltrc_pp.data.reading import read_cohort
from ltrc_pp.data.sources import without_markers
from ltrc_pp.data.times import read_origin
from ltrc_pp.design.baselines import BaselineChoice
from ltrc_pp.design.learning import learn_design
from ltrc_pp.design.truncation import TRUNCATIONS, Modified, Truncation
from ltrc_pp.diagnostics.state_pairs import StatePairs
from ltrc_pp.errors import FormulaError, closest, counted, require_choice, require_count, warn, warnings_about
from ltrc_pp.formulas.brackets import grouping_columns, groupings_in
from ltrc_pp.formulas.classes import MOST_CLASSES, ClassFormula
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.panel import States
from ltrc_pp.formulas.precedence import check_precedence
from ltrc_pp.formulas.reading import check_number_of_curves, read_formulas
from ltrc_pp.inference.choice import choose_and_fit, under_one_choice
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.fitting import Fitter, attempt_fit, warn_of_fit
from ltrc_pp.inference.knots import learn_knots
from ltrc_pp.inference.status import count, require_posterior
from ltrc_pp.integration.population import check_density
from ltrc_pp.maximization.classes.partitions import Partitions
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.models.adjustment import entry_to_follow, under
from ltrc_pp.models.assembly import assemble, warn_of_data
from ltrc_pp.models.associations import Association, needs_of, read_associations
from ltrc_pp.models.baselines import read_choices
from ltrc_pp.models.baselines.parametric import Baseline
from ltrc_pp.models.curves import Curve, read_curves
from ltrc_pp.models.effects import as_distribution, read_distribution
from ltrc_pp.models.effects.own import RandomEffects, TracedEffects
from ltrc_pp.models.factors.users import Factor, TracedFactor, read_factors
from ltrc_pp.models.families import Family, as_family, read_families, traits
from ltrc_pp.models.own_checks import check_own_code
from ltrc_pp.models.own_code import with_frozen_context
from ltrc_pp.models.parameters.classes import CLASS_COVARIANCES
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.processes import Process, ProcessForm, read_processes
from ltrc_pp.models.series_checks import check_series
from ltrc_pp.models.structure import structure_of
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.tasks import workers_for
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.prior_replicates import replicate_from_priors
from ltrc_pp.reporting.replicates import PriorReplicates, replicate_tables, require_room
from ltrc_pp.reporting.text import Page, model_page

_NEEDS_VISITS = "A model with markers needs `visits`, and the name of their column of times in `time`."


class JointModel:
    """A joint model of repeated measurements and a time to event, with late entry and censoring.

    Parameters
    ----------
    longitudinal : str, list or dict of str, or None
        A mixed-model formula such as `"log(bili) ~ age + (1 + age | id)"`. Several give several markers with
        correlated random effects. A marker is named after the one column in its response, or by its key.
        The left side may be `p(successes, trials)` or `censored(y, lower=, upper=)`. A further entry such as
        `"sigma(y) ~ 1 + (1 | id)"` gives a parameter of y's family a trajectory of its own, named `y_sigma`.
        `monotone(y)` on the left estimates a link, and `latent(name)` declares a trajectory that others read.
        `s(x)` is a penalized spline, and `(1 | site)` an effect that a group of subjects shares, here or in a hazard.
        `brownian(age)`, `ou(age)` and `integrated_ou(age)` add a serial process, and `(1 | id/eye)` gives each part
        of a subject effects of its own.
        None gives a model of the events alone, which with a step baseline is Cox's.
    survival : str, or dict of str
        `"Surv(entry, exit, event) ~ ..."` or `"Surv(exit, event) ~ ..."`, with covariates, `value(marker)`,
        `slope(marker)`, `area(marker)`, `deviation(marker)`, `effect(marker, 0)`, `offset(...)` and `strata(column)`.
        A marker term may take `lag=`, and a slope or an area `window=`. It may stand inside a function, as in
        `ns(value(y), 3)`. `mean(marker)` is the expected measurement. A dict gives several causes, named by key.
        `trend(marker)` leaves a serial process out, and `across=` says how a term reads a subject's parts.
        `background(rate)` adds a known rate, over which all else is the excess. `cure(cured == 1)` takes all else
        away in one of the latent `classes`.
        For event histories the left side may be `Recurrent(start, stop, event)`, `Transition(start, stop, state ==
        'a', to == 'b')` or `Interval(entry, last_free, first_seen)`, and the right may have a frailty, `(1 | id)`,
        another cause's `frailty(name)`, or `after(illness)`. With `states`, each left side is a `Move(from, to)`.
    visits : DataFrame
        One row per measurement or examination. A model with neither markers nor `states` needs none.
    subjects : DataFrame, optional
        One row per subject, or start-stop rows. It may be left out if `visits` repeats its columns on every row.
    time : str
        The column of `visits` on the clock of entry and exit. In the formulas this name is the running time.
        Without markers it is "time" by default.
    likelihood : {"auto", "modified", "adjusted", "conditional"}
        How to allow for late entry. "modified" is Su and Wang's likelihood, which gives the random effects one
        distribution among the enrolled. "adjusted" lets that distribution depend on the time and the state of entry.
        "auto" takes the first, unless the second would move a hazard's coefficient by a quarter of a standard error,
        or a trajectory plainly depends on entry. "conditional" describes the source population, and assumes that the
        model holds before entry too.
    family : str, Family or dict of them by marker
        "gaussian" (the default), "student_t", "gamma", "beta", "bernoulli", "binomial", "beta_binomial", "ordinal",
        "poisson", "negative_binomial", either of those two after "zero_inflated_", "hurdle_gamma",
        "hurdle_lognormal", or a `Family` of your own.
    baseline : str, Baseline, or dict of them by cause
        The form of the baseline hazard: "step", "constant", "gompertz", "weibull", "piecewise", "spline" or
        "penalized_spline". The default, which a cause that a dict leaves out has too, is "step", but "weibull" for a
        hazard with `cure()`, and otherwise "penalized_spline" for one with `background()`.
    knots : list of float, int, or dict of them by cause, optional
        The inner knots of a piecewise or spline baseline, or their number.
    weights : str, optional
        A column of case weights in `subjects`.
    weight_type : {"frequency", "sampling"}, optional
        Whether a weight counts identical people, or is an inverse chance of being sampled, whose scale changes
        nothing. By default whole numbers are frequencies and all others are sampling weights, as in R's `coxph`.
    ties : {"efron", "breslow"}
        How a step baseline treats events at the same time. Without ties both give the paper's estimator.
    associations : dict of functions, optional
        Marker terms of your own. `{"square": lambda value: value**2}` allows `square(bili)` in `survival`. The
        arguments may be `value`, `slope`, `area` and `time`, and are PyTensor tensors. They have no defaults.
    context : dict, optional
        Constants and functions of your own that the formulas use, and any `LifeTable`. The model keeps all your code
        as it is now.
    independent : "all" or list of pairs of str, optional
        Markers whose random effects are independent of each other, such as `[("bili", "albumin")]`. The pairs must
        split the markers into groups. By default all are correlated.
    random_effects : {"normal", "student_t"} or RandomEffects
        With "student_t" they have a multivariate t distribution, with the scale matrix Σ and `random_nu` degrees of
        freedom, which leaves room for a few very unusual subjects. A `RandomEffects` is one of your own.
    after_exit : {"drop", "keep"}
        What to do with visits after a subject's exit, as after a diagnosis. Keeping them assumes that the event
        changes neither the trajectory nor, beyond what earlier measurements tell, who is still measured.
    cluster : str, optional
        A column of `subjects` that groups those who are not independent, as in a family or a hospital. The estimates
        stay the same, but their errors, the bootstrap and the folds of cross-validation take whole clusters.
    id : str, optional
        The column of ids. Brackets that are grouped by any other column hold effects that groups share. By default it
        is "id", or among the columns that brackets are grouped by, the one with the most values.
    curves : dict of functions, optional
        PyTensor functions that stand as terms with a coefficient of 1, in a marker's formula or a hazard, beside the
        built-in `regrowth`, `change_point` and `logistic`. The arguments that a call does not give are parameters,
        which start from their defaults. An entry of `longitudinal` such as `"onset(y) ~ male + (1 | id)"` gives one a
        formula.
    origin : float, optional
        The time at which risk begins, such as the age of 65 in a cohort of the elderly; by default 0. The conditional
        likelihood follows subjects from there, and a Weibull or Gompertz baseline, a `Baseline` and an `area()` count
        from it. The tables and the formulas keep their own times.
    classes : str, optional
        Latent classes, such as `"pattern(3) ~ male"`: a factor with three levels that was not observed, and the terms
        of a multinomial logit for it. Any formula may use `pattern` as it would a column. The levels are 0, 1, … by
        falling size. If `subjects` has a column of that name, only those with a gap in it are latent.
    class_covariance : {"common", "scaled", "free"}
        Whether the classes share Σ, have it times a factor of their own, or each have their own.
    factors : list of Factor, optional
        Further terms of a subject's log-density given their random effects, each the density of one more column: a
        second outcome, a validation substudy, or a covariate that is measured with error.
    processes : dict of Process, optional
        Serial processes of your own. `{"walk": Walk()}` allows `+ walk(age)` in a marker's formula.
    correlated_errors : list of tuples of str, optional
        Gaussian markers whose errors at one visit may correlate, such as `[("sbp", "dbp")]`.
    states : States, optional
        The column of `visits` that holds states which are seen only at examinations, and how it records them.

    Raises
    ------
    DataError, FormulaError
        If the tables or the formulas cannot be used. The message says what to change.

    Examples
    --------
    >>> import ltrc_pp as lp
    >>> visits, subjects = lp.datasets.load_pbc("years")
    >>> model = lp.JointModel(
    ...     "log(bili) ~ years + (1 + years | id)", "Surv(exit, event) ~ value(bili)", visits, subjects, time="years"
    ... )
    >>> model.fit().converged
    True
    """

    # Whether an interrupt returns the fit so far. In one fit of several it must stop them all instead.
    _is_interruptible = True
    _partitions: Partitions | None = None

    def __init__(
        self,
        longitudinal: str | Sequence[str] | Mapping[str, str] | None,
        survival: str | Mapping[str, str],
        visits: Any = None,
        subjects: Any = None,
        *,
        time: str | None = None,
        likelihood: Literal["auto", "modified", "adjusted", "conditional"] = "auto",
        family: str | Family | Mapping[str, str | Family] | None = None,
        baseline: str | Baseline | Mapping[str, str | Baseline] | None = None,
        knots: int | Sequence[float] | Mapping[str, int | Sequence[float]] | None = None,
        weights: str | None = None,
        weight_type: Literal["frequency", "sampling"] | None = None,
        ties: Literal["efron", "breslow"] = "efron",
        associations: Mapping[str, Callable[..., Any]] | None = None,
        context: Mapping[str, Any] | None = None,
        independent: Literal["all"] | Sequence[Sequence[str]] = (),
        random_effects: Literal["normal", "student_t"] | RandomEffects = "normal",
        after_exit: Literal["drop", "keep"] = "drop",
        cluster: str | None = None,
        id: str | None = None,
        curves: Mapping[str, Callable[..., Any]] | None = None,
        origin: float | None = None,
        classes: str | None = None,
        class_covariance: Literal["common", "scaled", "free"] = "common",
        factors: Sequence[Factor] = (),
        processes: Mapping[str, Process] | None = None,
        correlated_errors: Sequence[Sequence[str]] = (),
        states: States | None = None,
    ) -> None:
        require_choice("likelihood", likelihood, ["auto", *TRUNCATIONS])
        require_choice("after_exit", after_exit, ("drop", "keep"))
        _check_class_covariance(class_covariance, classes)
        _check_weight_type(weight_type, weights)
        distribution = read_distribution(random_effects)
        _check_column_names(time, weights, cluster, id)
        if not isinstance(states, States | None):
            raise TypeError("`states` takes a `States`, as in states=lp.States('state', exact=['dead']).")
        has_markers = longitudinal is not None
        own_factors = read_factors(factors)
        lacks_visits = has_markers and (time is None or visits is None)
        if lacks_visits and not own_factors:
            raise TypeError(_NEEDS_VISITS)

        # What the formulas may call, and the markers' families.
        associations = associations or {}
        context = context or {}
        association_terms = read_associations(associations)
        all_curves = read_curves({} if curves is None else curves, taken=[*associations, *context])
        taken = [*associations, *context, *(curves or {})]
        all_processes = read_processes({} if processes is None else processes, taken)
        family_of = partial(_family_of, read_families(family))

        # The formulas.
        id_column = id or _guess_id_column(longitudinal, survival, visits, subjects)
        part = part_column(groupings_in(_formula_texts(longitudinal)), id_column, visits)
        formulas = read_formulas(
            longitudinal,
            survival,
            time=time or "time",
            associations=needs_of(association_terms),
            context=context,
            traits_of=lambda marker: traits(family_of(marker)),
            kinds=KINDS,
            independent=independent,
            id=id_column,
            curves={name: curve.signature for name, curve in all_curves.items()},
            origin=read_origin(origin),
            classes=classes,
            class_covariance=class_covariance,
            processes={name: form.has_slope for name, form in all_processes.items()},
            part=part,
            correlated_errors=correlated_errors or (),
            states=states,
            factors=[factor.formula for factor in own_factors],
        )
        check_number_of_curves(formulas)
        formulas = with_frozen_context(formulas)
        _check_markers_of_families(family, formulas)
        for text in formulas.texts:
            check_precedence(text)
        baselines = read_choices(formulas.causes, baseline, knots, ties)

        # The tables.
        if lacks_visits and formulas.measured:
            raise TypeError(_NEEDS_VISITS)
        if lacks_visits or not has_markers:
            formulas, visits, subjects = without_markers(formulas, visits, subjects)
        for factor in own_factors:
            factor.check_parameters(column_names(visits=visits, subjects=subjects))
        cohort = read_cohort(formulas, visits, subjects, weights, keep_later=after_exit == "keep", cluster=cluster)
        cohort = cohort.with_weight_type(weight_type)
        if id is None:
            check_guessed_id(cohort, formulas.id)

        # The allowance for late entry. A fit that chooses its own begins with the modified likelihood.
        self._chooses_likelihood = likelihood == "auto"
        truncation = Modified() if self._chooses_likelihood else TRUNCATIONS[likelihood]
        truncation.check(cohort, formulas)

        self._specification = _Specification(
            baselines=baselines,
            family_of=family_of,
            associations=association_terms,
            random_effects=distribution,
            curves=all_curves,
            truncation=truncation,
            factors=own_factors,
            processes=all_processes,
        )
        with one_blas_thread():
            if any(cause.reads.learned for cause in formulas.causes):
                # A spline of a marker takes its knots from a first study, and the formulas remember them.
                learn_knots(self._specification.study_of(formulas, cohort))
            self._study = self._specification.study_of(formulas, cohort)
        warn_of_data(self._study)

    def fit(
        self,
        method: Literal["em", "mcem"] = "em",
        *,
        start: JointFit | Mapping[str, float] | pd.Series | None = None,
        random_seed: int | None = None,
        progressbar: bool = True,
        max_iterations: int = 500,
        nodes: int | None = None,
        sums: Literal["auto", "exact"] = "auto",
        threads: int | None = None,
        tolerance: float | None = None,
        priors: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> JointFit:
        """Maximize the likelihood, or with `priors` the posterior density. The model is left unchanged.

        An interrupt returns the fit so far, marked as not converged, and `start` resumes from it.

        Parameters
        ----------
        method : {"em", "mcem"}
            Integrate over the random effects by adaptive quadrature, or by the paper's Monte Carlo E-step.
        start : JointFit, or Series or dict by label, optional
            Values to start from. A fit of another model lends the parameters that the two share. Values that tell all
            latent classes apart take the place of the search for them, and a fit of this model keeps its labels.
        random_seed : int, optional
            Seeds Monte Carlo EM. Plain EM is deterministic.
        progressbar : bool
            Show progress once the fit, or later its standard errors or a prediction, has taken two seconds.
        max_iterations : int
            Give up, with a warning, after this many steps.
        nodes : int, optional
            Gauss-Hermite nodes per random effect. By default they are added until the estimates stop moving.
        sums : {"auto", "exact"}
            Compress a step baseline's sums with a checked error, or sum over every subject and event time.
        threads : int, optional
            Threads in this process; by default `n_jobs`, or else one for each core.
        tolerance : float, optional
            The integration error to aim at, in standard errors. By default it is 0.01 where that is cheap, and
            otherwise 0.05 (0.035 for Monte Carlo EM). `JointFit.integration_error` says what was reached.
        priors : dict, optional
            Find the posterior mode, under `self.priors` with these replacements, given as for `to_pymc`. `{}` keeps
            the defaults. The mode is finite under separation, and its Σ is regular.
        n_jobs : int, optional
            Worker processes for a large fit; −1 for one per core. Inside `joblib.parallel_config(backend="dask")` they
            are the cluster's, and by default all of them. The result depends neither on this nor on `threads`.

        Returns
        -------
        JointFit

        Warns
        -----
        ConvergenceWarning
            If the fit did not converge, or a coefficient ran off to infinity.
        """
        require_choice("method", method, ("em", "mcem"))
        require_choice("sums", sums, ("auto", "exact"))
        _check_tolerance(tolerance)
        threads, workers = workers_for(n_jobs, threads)
        study = self._study if priors is None else with_priors(self._study, priors)
        if not study.structure.dimensions:
            method = "em"  # without random effects there is nothing to draw
        if nodes is not None:
            nodes = require_count("nodes", nodes, 2)
            if study.design.sampled_paths:
                raise ValueError("A product of `nodes` cannot cover a process's path. Set `tolerance` instead.")
        options = Options(
            method=method,
            nodes=nodes,
            exact=sums == "exact",
            max_iterations=require_count("max_iterations", max_iterations, 1),
            threads=threads,
            tolerance=tolerance,
            workers=workers,
            interruptible=self._is_interruptible,
            partitions=self._partitions,
        )
        results = self._fitter(study, options, _starting_values(start), random_seed, progressbar)
        return JointFit(warn_of_fit(results))

    @property
    def _fitter(self) -> Fitter:
        return choose_and_fit if self._chooses_likelihood else attempt_fit

    def compare_classes(self, most: int | None = None, **options: Any) -> ClassComparison:
        """Fit the model with one latent class, with two, and so on, and set the fits side by side.

        An interrupt returns the fits that are finished.

        Parameters
        ----------
        most : int, optional
            The largest number of classes; by default the model's own.
        **options
            Passed to each `fit`, such as `n_jobs`.

        Returns
        -------
        ClassComparison
            With the `table`, the `fits` and the `best` of them. `plots.class_comparison` draws it.
        """
        design = self._study.design
        cohort = self._study.cohort
        classes = design.formulas.classes
        if classes is None:
            raise ValueError(NO_CLASSES)
        if (cohort.known_classes >= 0).any():
            raise ValueError(f"Some subjects' '{classes.name}' is known, which fixes the number of classes.")
        count(self._study).require_independence("BIC", "Choose the number of classes in a model without them.")
        if "start" in options or "priors" in options:
            raise TypeError("The fits are compared at their highest maxima, so they take no `start` or `priors`.")
        most = require_count("most", classes.count if most is None else most, 1)
        if most > MOST_CLASSES:
            raise ValueError(f"{most:,} classes are too many: the limit is {MOST_CLASSES}.")

        partitions = Partitions()
        finished = []
        try:
            for number in range(1, most + 1):
                with warnings_about(f"{classes.name}({number})"):
                    model = self._with_classes(replace(classes, count=number), partitions)
                    finished.append(model.fit(**options)._results)
            finished = under_one_choice(finished)
        except KeyboardInterrupt:
            if not finished:
                raise
            warn(f"The comparison was interrupted; it keeps {counted(len(finished), 'finished fit')}.", UserWarning)
        for results in finished:  # a later fit with their options may be of other data
            results.options = replace(results.options, partitions=None)
        fits = {number: JointFit(results) for number, results in enumerate(finished, start=1)}
        return ClassComparison(fits)

    def _with_classes(self, classes: ClassFormula, partitions: Partitions) -> "JointModel":
        """The model with another number of latent classes, as one of several whose searches build on each other."""
        design = self._study.design
        formulas = replace(design.formulas, classes=classes)
        cohort = self._study.cohort
        cohort = with_known_classes(cohort, classes.name, cohort.known_classes, range(classes.count))
        model = copy(self)
        model._is_interruptible = False
        model._partitions = partitions
        with one_blas_thread():
            model._study = self._specification.study_of(formulas, cohort)
        return model

    def state_pairs(self) -> pd.DataFrame:
        """Count how often each reading of the state was followed by each other, at a subject's next examination.

        It needs a model with `states`. A common pair need not be a move, since several may come between examinations.

        Returns
        -------
        DataFrame
            The weighted numbers, with a row for the earlier reading and a column for the later. They include any
            `one_of` codes. `JointFit.state_pairs` sets them beside the numbers that a fit expects.
        """
        study = self._study
        return StatePairs(study.design.formulas.diagram, study.cohort).observed()

    @property
    def priors(self) -> dict[str, Prior]:
        """The default prior of each variable, by name. `sample`, `simulate` and `fit(priors=)` share them."""
        return priors_for(self._study)

    def simulate(
        self,
        replicates: int = 1,
        *,
        priors: Mapping[str, Any] | None = None,
        random_seed: int | None = None,
        progressbar: bool = True,
    ) -> PriorReplicates:
        """Draw whole cohorts from the priors, as `JointFit.simulate` does from a fit. Nothing is fitted.

        Each cohort has its own draw of the parameters, and the real subjects' entries, covariates, visits and
        censoring. A likelihood that is left to be chosen is the modified one here. A step baseline, whose prior is
        flat, jumps at the real event times, by the crude jumps times a factor with a Gompertz baseline's prior.

        Parameters
        ----------
        replicates : int
            How many cohorts.
        priors : dict, optional
            Replacements for `self.priors`, as in `to_pymc`. They may be hierarchical, but not flat.
        random_seed : int, optional
            Seeds them.
        progressbar : bool
            Show progress once it has taken two seconds.

        Returns
        -------
        visits, subjects : DataFrame
            With a first column, `replicate`. The pair also has the attribute `parameters`, a table of what was drawn
            for each cohort, under the labels of `JointFit.params`.

        Warns
        -----
        DataWarning
            If a subject's history is cut short: at 100 events, or at five times as many as any real subject has.
        """
        from ltrc_pp.bayes.prior_draws import draw_from_priors

        study = self._study
        require_room(study, replicates)
        rng = np.random.default_rng(random_seed)
        drawn = draw_from_priors(study, {} if priors is None else priors, replicates, rng)
        replicated = replicate_from_priors(study, drawn.model, drawn.xs, rng, progressbar)
        cohorts = PriorReplicates(*replicate_tables(study, replicated))
        cohorts.parameters = drawn.table
        return cohorts

    def to_pymc(
        self, priors: Mapping[str, Any] | None = None, *, random_effects: Callable[..., Any] | None = None
    ) -> Any:
        """Build the model in PyMC. An EM fit is run first, to choose its rows of time and the sampler's coordinates.

        Parameters
        ----------
        priors : dict, optional
            Replacements for `self.priors`, by variable (`"hazard_coef"`) or by label (`"hazard_coef[trt]"`). Each is a
            distribution such as `pm.Normal.dist(0, 1)`, or a function of a name and dims that creates the variable.
            `"random_corr"` takes the LKJ distribution's eta. The `priors` of a model with the same terms will do too.
        random_effects : function, optional
            Returns the distribution of u, where b = Lu, in place of the standard normal, such as
            `lambda nu: pm.StudentT.dist(nu)`. Each argument is a variable that needs a prior: here `"random_nu"`.

        Returns
        -------
        pymc.Model
            For each cause, such as `hazard`, it names each subject's `hazard_linear_predictor` at the end of their time
            at risk, and their `hazard_cumulative_hazard` over that time. Both are given the random effects, so a model
            with case weights or latent classes, which has those integrated out, lacks them.
        """
        require_posterior(count(self._study))
        em_fit = mcmc.guiding_fit(self._study, self._fitter)
        built = mcmc.pymc_model(em_fit, priors or {}, random_effects)
        return built.naming(built.hazards)

    def sample(
        self,
        priors: Mapping[str, Any] | None = None,
        *,
        random_effects: Callable[..., Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """Draw from the posterior with nutpie's NUTS, on every core.

        Parameters
        ----------
        priors, random_effects : optional
            As in `to_pymc`.
        **kwargs
            Passed to `pm.sample`. The defaults are four chains, `tune=200` and `target_accept=0.85`. An option that
            only PyMC's own sampler has, such as `step` or `callback`, selects that sampler.

        Returns
        -------
        InferenceData or DataTree
            It has the `log_prior` of each variable, or of the top level of its prior, for `az.psense_summary`. With a
            smooth baseline and no function for `random_effects` it has a `log_likelihood` per subject too, with the
            random effects integrated out, for `az.loo` and `az.compare`. With `var_names` it has neither, and may then
            have the linear predictors and cumulative hazards of `to_pymc`.

        Warns
        -----
        ConvergenceWarning
            If there were divergences, or the chains disagree.
        """
        require_posterior(count(self._study))
        em_fit = mcmc.guiding_fit(self._study, self._fitter)
        built = mcmc.pymc_model(em_fit, priors or {}, random_effects)
        keeps_distribution = random_effects is None
        return sampling.sample(em_fit, built, keeps_distribution, kwargs)

    def _page(self) -> Page:
        study = self._study
        likelihood = study.truncation.name
        if self._chooses_likelihood and entry_to_follow(study) is not None:
            likelihood = "modified or adjusted"
        return model_page(study.design, study.structure, likelihood, count(study), self.priors)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


@dataclass(frozen=True)
class _Specification:
    """What the user chose for a model, apart from its formulas and its data."""

    baselines: Sequence[BaselineChoice]  # by cause
    family_of: Callable[[str], Family]  # by a marker's name
    associations: tuple[Association, ...]
    random_effects: str | TracedEffects
    curves: Mapping[str, Curve]
    truncation: Truncation
    factors: tuple[TracedFactor, ...]
    processes: Mapping[str, ProcessForm]

    def study_of(self, formulas: Formulas, cohort: Cohort) -> Study:
        """Apply these choices and some formulas to a cohort."""
        design = learn_design(formulas, cohort, self.baselines)
        distribution = as_distribution(self.random_effects, len(design.random_names))
        distribution.require_effects()
        structure = structure_of(
            design,
            self.family_of,
            self.associations,
            distribution,
            self.curves,
            own_factors=self.factors,
            processes=self.processes,
        )
        check_density(structure)
        check_own_code(structure, design)
        study = under(assemble(structure, design, cohort, self.truncation), self.truncation)
        check_series(study)
        return study


def _family_of(family: str | Family | Mapping[str, str | Family] | None, marker: str) -> Family:
    """One marker's family, from the argument `family`."""
    if isinstance(family, Mapping):
        return as_family(family.get(marker, "gaussian"))
    return as_family(family or "gaussian")


def _guess_id_column(longitudinal: Any, survival: Any, visits: Any, subjects: Any) -> str | None:
    """Which of the columns that the formulas' brackets are grouped by holds the subjects' ids."""
    candidates = grouping_columns([*_formula_texts(longitudinal), *_formula_texts(survival)])
    has_markers = longitudinal is not None
    return subject_column(candidates, visits, subjects, has_markers)


def _formula_texts(argument: Any) -> list[Any]:
    """The entries of an argument that may be one formula, a list or a dict. They have not been checked yet."""
    if isinstance(argument, Mapping):
        return list(argument.values())
    if isinstance(argument, Collection) and not isinstance(argument, str):
        return list(argument)
    return [argument]


def _starting_values(
    start: JointFit | Mapping[str, float] | pd.Series | None,
) -> FittedModel | Mapping[str, float] | pd.Series | None:
    """The argument `start`, with a fit's estimates in place of the fit."""
    if not isinstance(start, JointFit):
        return start
    if start.history.empty:
        return None  # it was interrupted before its first step, and has nothing to lend
    return start._fitted


def _check_class_covariance(class_covariance: str, classes: str | None) -> None:
    require_choice("class_covariance", class_covariance, list(CLASS_COVARIANCES))
    if classes is None and class_covariance != "common":
        raise FormulaError("`class_covariance` needs `classes`.")


def _check_weight_type(weight_type: str | None, weights: str | None) -> None:
    if weight_type is None:
        return
    require_choice("weight_type", weight_type, ("frequency", "sampling"))
    if weights is None:
        raise ValueError("`weight_type` needs `weights`, the name of their column.")


def _check_column_names(*names: object) -> None:
    if not all(isinstance(name, str | None) for name in names):
        raise TypeError("`time`, `weights`, `cluster` and `id` are the names of columns, not the columns themselves.")


def _check_markers_of_families(family: object, formulas: Formulas) -> None:
    """Refuse a dict of families with a key that is no measured marker."""
    if not isinstance(family, Mapping):
        return
    markers = [formulas.markers[index].name for index in formulas.measured]
    for name in family:
        if name not in markers:
            raise FormulaError(f"`family` names the unknown marker '{name}'. {closest(name, markers)}")


def _check_tolerance(tolerance: float | None) -> None:
    if tolerance is None:
        return
    if not (isinstance(tolerance, Real) and 0 < tolerance <= 1):
        raise ValueError(f"`tolerance` is a share of a standard error, such as 0.02, not {tolerance!r}.")
