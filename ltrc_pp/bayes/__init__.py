"""Priors, the PyMC model, sampling, and draws in ArviZ's forms."""
