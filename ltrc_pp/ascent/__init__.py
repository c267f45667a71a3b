"""Quasi-Newton steps on a log-likelihood, and the second derivatives that guide them."""
