"""Random effects of your own, in MCMC: a Student's t for each, so that a patient can be extreme in just one."""

import arviz as az
import pymc as pm

import ltrc_pp as lp

HEAVY_TAILS = {
    "random_effects": lambda nu: pm.StudentT.dist(nu),
    "priors": {"random_nu": pm.Gamma.dist(alpha=2, beta=0.1)},
}

if __name__ == "__main__":
    visits, subjects = lp.datasets.load_pbc("years")
    model = lp.JointModel(
        "albumin ~ years + (1 + years | id)", "Surv(exit, event) ~ value(albumin)", visits, subjects, time="years"
    )
    idata = model.sample(**HEAVY_TAILS, random_seed=1)
    print(az.summary(idata, var_names=["hazard_coef", "albumin_coef", "random_nu"]))
