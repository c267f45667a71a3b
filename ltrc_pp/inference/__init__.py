"""Uncertainty: the information, the sandwich, the bootstrap, tests and posterior draws."""
