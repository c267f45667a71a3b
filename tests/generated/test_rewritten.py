"""A generated model is saved and loaded, and must not mind how its data are written."""

from dataclasses import replace

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from generated.models import Model

import ltrc_pp as lp
from ltrc_pp.models.kernels import kernels_for


def shuffled(case):
    """With the rows in another order, and with ids that sort in another."""
    tables = (case.visits, case.subjects)
    visits, subjects = (table.assign(id=-table["id"]).sample(frac=1, random_state=0) for table in tables)
    return replace(case, visits=visits, subjects=subjects)


def on_more_rows(case):
    case = replace(case, model=Model(case.model.choice | {"start_stop": True}))
    return case.split(0.6 * case.subjects["start"] + 0.4 * case.subjects["stop"])


def reweighted(case):
    """With weights that mean the same: copies for frequencies, and another scale for sampling weights."""
    if case.model.choice["weights"] != "frequency":
        return replace(case, subjects=case.subjects.assign(w=case.subjects["w"] / 7))
    twice = case.subjects.loc[case.subjects["w"] == 2, "id"]
    tables = (case.visits, case.subjects)
    visits, subjects = (
        pd.concat([table, table[table["id"].isin(twice)].eval("id = id + 10_000")], ignore_index=True)
        for table in tables
    )
    return replace(case, visits=visits, subjects=subjects, changes={"weights": None, "weight_type": None})


def predicted(fit, case, sign=1, draws=0):
    """The chances of each state and first event, for a few subjects."""
    ids = case.subjects.query("0 <= @sign * id < 8")["id"]
    ask = {"landmark": case.clock(2.0), "times": case.clock(np.array([2.5, 4])), "draws": draws}
    states = fit.predict_states(*case.tables_of(ids), **ask)
    first_events = fit.predict_incidence(*case.tables_of(ids), **ask).set_axis(states.columns, axis=1)
    both = pd.concat([states.assign(kind="state"), first_events.assign(kind="event")])
    return both.assign(id=sign * both["id"]).sort_values(["kind", "state", "id", "time"])


def standardized(fit, case):
    """The share of the time ahead that is spent in each state, with its error."""
    _, over = case.population()
    table = fit.standardize(case.clock(4.0), start=case.clock(2.0), measure="time", **over)
    return table[["estimate", "std_error"]] / (2 * case.unit)


@pytest.mark.parametrize("with_data", [True, False])
def test_a_generated_model_is_saved_and_loaded(generated, with_data, tmp_path):
    case, fit = generated
    table = predicted(fit, case, draws=20)
    assert table[["probability", "lower", "upper"]].stack().between(-1e-12, 1 + 1e-9).all()
    fit.save(tmp_path / "fit.nc", data=with_data)
    loaded = lp.load(tmp_path / "fit.nc", **case.model.own_code)
    assert repr(loaded) == repr(fit)
    # Without the subjects, the sandwich of a step baseline is drawn from a summary, and so with other random numbers.
    is_summarized = not with_data and "from the sandwich" in repr(fit) and case.model.choice["baseline"] == "step"
    same = table.columns.drop(["lower", "upper"]) if is_summarized else table.columns
    pd.testing.assert_frame_equal(predicted(loaded, case, draws=20)[same], table[same], atol=1e-9)


def test_a_generated_model_is_checked_simulated_and_sent_to_a_worker(generated):
    fit = generated.fit
    assert fit.check().loc["convergence", "passed"]
    assert fit.simulate(random_seed=0).subjects["id"].nunique() == len(fit._results.cohort.written_out)
    # Each task brings a worker a new copy of the model, which must not cost it new graphs.
    structure = fit._results.fitted.structure
    assert kernels_for(cloudpickle.loads(cloudpickle.dumps(structure))) is kernels_for(structure)


def test_a_generated_model_does_not_mind_how_its_data_are_written(generated):
    """All changes are made at once. If that fails, making one at a time shows which is at fault."""
    case, fit = generated
    variant = shuffled(replace(on_more_rows(reweighted(case)), unit=12.0))
    other = variant.fit()
    errors = fit.standard_errors
    is_free_of_units = ~errors.index.str.contains(r"baseline|slope\(|brownian_sd|integrated_ou_sd|ou_range")
    if case.model.has("smooths"):  # a smooth is centred on the rows, whatever their weights and lengths
        is_free_of_units &= ~errors.index.str.contains(r"_smooth|Intercept\]|threshold")
    moves = ((other.params.to_numpy() - fit.params) / errors)[is_free_of_units]
    assert other.converged and (moves.abs() < 0.05).all(), moves
    of_hazards = is_free_of_units & errors.index.str.startswith(tuple(f"{cause}_coef" for cause in case.model.events))
    np.testing.assert_allclose(other.standard_errors[of_hazards], errors[of_hazards], rtol=0.03)
    np.testing.assert_allclose(
        predicted(other, variant, -1)["probability"], predicted(fit, case)["probability"], atol=3e-3
    )
    np.testing.assert_allclose(standardized(other, variant), standardized(fit, case), atol=2e-3)
