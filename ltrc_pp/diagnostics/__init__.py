"""Residuals and checks of assumptions."""
