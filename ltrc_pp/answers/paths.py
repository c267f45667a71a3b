"""The part of `JointFit` that says which true states lay behind the examinations."""

from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.request import request_for_examinations
from ltrc_pp.prediction.true_states import true_states


class StatePaths:
    """The true states at the examinations."""

    _results: Results
    _fitted: FittedModel

    def predict_path(self, visits: Any = None, subjects: Any = None, *, landmark: Any = None) -> pd.DataFrame:
        """Each subject's likeliest sequence of true states at their examinations, and the chance of each state there.

        Both are given all of the subject's examinations and markers, earlier and later, at the estimates and with the
        random effects integrated out. The sequence is the likeliest as a whole, as Viterbi's is, so a state on it need
        not be the likeliest at its own examination. Moves between two examinations are no part of it.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            Tables like the fitted ones. Leave out both for the fitted subjects.
        landmark : float, str, or Series or dict by id, optional
            Use only what `predict_states` would know then. By default all is read up to the subject's last
            examination, which may be the record of their death.

        Returns
        -------
        DataFrame
            A row for each examination, with the id, `time`, what was `read`, the `state` on the likeliest path, the
            `path_probability` of that whole path, and a column such as `probability[2]` for each state. `read` and
            `state` are text, as the states are in other tables.
        """
        diagram = self._fitted.design.formulas.diagram
        if not diagram.panel:
            raise ValueError(
                "A path is one of true states that are seen only at examinations, and this model has no `states`. For "
                "the chances of its states from a landmark on, use predict_states()."
            )
        request = request_for_examinations(self._results, visits, subjects, landmark)
        cohort = request.cohort
        seen = cohort.seen_states
        assert seen is not None
        truth = true_states(request)
        codes = np.array([str(code) for code in diagram.codes])
        columns = {
            cohort.ids.name: cohort.ids[seen.subject],
            "time": seen.time,
            "read": codes[seen.code],
            "state": codes[truth.likeliest],
            "path_probability": truth.path_chance,
        }
        for name, chances in zip(diagram.names, truth.chances.T):
            columns[f"probability[{name}]"] = chances
        return pd.DataFrame(columns)
