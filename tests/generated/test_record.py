"""A generated model gives what it gave when it was recorded, to a thousandth of a standard error."""

import os

import numpy as np
import pytest
from generated import record
from generated.features import name_of

IN_STANDARD_ERRORS = 0.001
# These have no standard error of their own in the record.
OF_A_PROBABILITY = 2e-5
OF_A_LOG_LIKELIHOOD = 0.001
# A standardized quantity's error comes from a sample of subjects that is good to 2% (docs/methods.md). Which sample is
# taken can turn on the last digit of the data, so that error is reproducible to this share of itself and no better.
OF_A_SAMPLED_ERROR = 0.02


def assert_within(values, recorded, allowed, name):
    recorded = np.asarray(recorded)
    assert (np.isnan(values) == np.isnan(recorded)).all(), name
    assert not (np.abs(values - recorded) > allowed + 1e-8 * np.abs(recorded)).any(), (name, values - recorded)


@pytest.mark.skipif(os.environ.get("LTRC_PP_SEED", "0") != "0", reason="the record is of the first cohorts")
def test_a_generated_model_agrees_with_its_record(generated):
    case, fit = generated
    recorded = record.read()[name_of(case.model.choice)]
    of_parameters = IN_STANDARD_ERRORS * np.nan_to_num(recorded["standard_errors"])
    of_standardized = IN_STANDARD_ERRORS * np.nan_to_num(recorded["standardized_errors"]) + 1e-9
    allowed = {
        "log_likelihood": OF_A_LOG_LIKELIHOOD,
        "moved_log_likelihood": OF_A_LOG_LIKELIHOOD,
        "moved_gradient": IN_STANDARD_ERRORS * (1 + np.abs(recorded["moved_gradient"])),
        "estimates": of_parameters,
        "standard_errors": of_parameters,
        "predictions": OF_A_PROBABILITY,
        "standardized": of_standardized,
        "standardized_errors": OF_A_SAMPLED_ERROR * np.nan_to_num(recorded["standardized_errors"]) + 1e-9,
    }
    for name, values in record.results_of(case, fit).items():
        assert_within(values, recorded[name], allowed[name], name)
