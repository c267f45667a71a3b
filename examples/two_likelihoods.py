"""The likelihoods side by side, with heavy truncation and a few noisy visits. The true association is 1."""

import ltrc_pp as lp

cohort = lp.datasets.simulate_paper(subjects=3000, design="printed", spacing=0.1, error_variance=1.0, random_seed=1)
fit = lp.JointModel(**cohort.model).fit()
print(f"{cohort.truncated:.0%} of the population had the event before they could enter.")
print(fit.compare_likelihoods().join(cohort.truth).round(2).to_string())
