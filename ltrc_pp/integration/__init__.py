"""Integrating over the random effects: rules, points, and the log-likelihood that they give."""
