"""Forecasts and cross-validation."""
