"""A family of your own: a marker that the assay cannot read below a limit, where it reports the limit instead."""

import pymc as pm

import ltrc_pp as lp

LIMIT = 1.5
ASSAY = lp.Family.from_pymc(lambda m, sigma: pm.Censored.dist(pm.Normal.dist(m, sigma), lower=LIMIT, upper=None))

if __name__ == "__main__":
    cohort = lp.datasets.simulate_paper(case=5, subjects=500, spacing=0.04, random_seed=1)
    cohort.visits["y"] = cohort.visits["y"].clip(lower=LIMIT)
    print(lp.JointModel(**cohort.model, family=ASSAY).fit())
