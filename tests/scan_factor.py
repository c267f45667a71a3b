"""A factor from outside the package: a scan that is scored once, with score ~ N(level + loading·b_0, sigma²)."""

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.models.factors.base import FactorArrays, LikelihoodFactor
from ltrc_pp.models.parameters.blocks import NamedBlock
from ltrc_pp.models.parameters.transforms import POSITIVE, UNBOUNDED, Parameter
from ltrc_pp.models.symbolic import symbolic


class Scan(LikelihoodFactor):
    name = "scan"

    def __init__(self, scores):
        """`scores` is a Series by id, with a gap for whoever had no scan."""
        self.scores = scores

    def blocks(self, design):
        starts = {
            Parameter("level", UNBOUNDED): self.scores.mean(),
            Parameter("loading", UNBOUNDED): 0.0,
            Parameter("sigma", POSITIVE): self.scores.std(),
        }
        return [NamedBlock("scan", starts, spread=self.scores.std())]

    def arrays(self, units):
        scores = self.scores.reindex(units.ids).to_numpy()
        was_scanned = ~np.isnan(scores)
        return FactorArrays((np.nan_to_num(scores), was_scanned.astype(float)))

    def symbolic(self, structure):
        return symbolic(1), symbolic(1)

    def log_density(self, graph, data, weights, effects):
        score, was_scanned = data
        values = graph.values_of("scan")
        mean = values["level"] + values["loading"] * effects.entry(0)
        z = (score[:, None] - mean) / values["sigma"]
        return was_scanned[:, None] * (-(z**2) / 2 - pt.log(values["sigma"]) - np.log(2 * np.pi) / 2)

    def draw(self, simulator):
        values = simulator.values_of("scan")
        mean = values["level"] + values["loading"] * simulator.effects[:, 0]
        simulator.column("scan", simulator.rng.normal(mean, values["sigma"]))
