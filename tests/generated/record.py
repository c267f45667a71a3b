"""What the generated models gave when `record.json` was written, so that a rewrite can show that it changes nothing.

    PYTHONPATH=tests:examples python -m generated.record [NAME ...]

writes the record anew, for the models named or for all. Do so only for a change that is meant to move a result.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from generated.conftest import MEDIUM, QUICK, SLOW
from generated.features import LISTED_MODELS, PLAIN, covering, name_of
from generated.models import generate
from generated.test_rewritten import predicted, standardized

PATH = Path(__file__).with_name("record.json")
DIGITS = 9


def away_from_the_maximum(fit):
    """The log-likelihood and its gradient, per standard error, with each parameter moved by a tenth of one."""
    maximum = fit._results.maximum
    errors = np.sqrt(np.diag(fit._results.scaled_covariance("information")))
    errors = np.nan_to_num(errors)
    count = len(errors)
    x = maximum.x.copy()
    x[:count] += 0.1 * errors * np.cos(np.arange(count))
    value, gradient = maximum.likelihood(x)
    return value, gradient[:count] * errors


def results_of(case, fit):
    """All that is recorded of one model, as arrays."""
    moved_log_likelihood, moved_gradient = away_from_the_maximum(fit)
    time_in_states = standardized(fit, case)
    results = {
        "log_likelihood": fit.log_likelihood,
        "moved_log_likelihood": moved_log_likelihood,
        "moved_gradient": moved_gradient,
        "estimates": fit.params,
        "standard_errors": fit.standard_errors,
        "predictions": predicted(fit, case)["probability"],
        "standardized": time_in_states["estimate"],
        "standardized_errors": time_in_states["std_error"],
    }
    return {name: np.atleast_1d(np.asarray(values, dtype=float)) for name, values in results.items()}


def read():
    return json.loads(PATH.read_text(encoding="utf-8"))


def write(names):
    record = read() if names else {}
    for choice in [*QUICK, *MEDIUM, *SLOW, *covering(), *LISTED_MODELS]:
        name = name_of(PLAIN | choice)
        if names and name not in names:
            continue
        case = generate(PLAIN | choice)
        results = results_of(case, case.fit())
        record[name] = {key: [float(f"{value:.{DIGITS}g}") for value in values] for key, values in results.items()}
        lines = [f"{json.dumps(model)}: {json.dumps(values)}" for model, values in record.items()]
        PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        write(sys.argv[1:])
