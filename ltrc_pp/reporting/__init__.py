"""Summaries, ArviZ export, plots and storage."""
