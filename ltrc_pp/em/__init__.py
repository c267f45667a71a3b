"""The EM algorithm and the Monte Carlo EM of Su and Wang (2012), section 3. `steps.py` has the formulas."""
