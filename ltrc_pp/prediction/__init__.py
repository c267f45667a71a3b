"""Forecasts, standardized means, replicated cohorts and cross-validation."""
