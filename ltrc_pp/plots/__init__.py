"""Figures. Each function takes matplotlib axes, or makes its own, and returns them."""

from ltrc_pp.plots.checks import calibration, convergence, posterior_comparison, residuals
from ltrc_pp.plots.classes import class_comparison, class_probabilities
from ltrc_pp.plots.curves import cumulative_hazard, survival, survival_at
from ltrc_pp.plots.forecasts import mean_trajectory, prediction
from ltrc_pp.plots.groups import group_effects
from ltrc_pp.plots.histories import expected_events, states
from ltrc_pp.plots.links import link
from ltrc_pp.plots.populations import accuracy, standardized
from ltrc_pp.plots.predictive import marker_check, survival_check
from ltrc_pp.plots.prevalences import prevalence
from ltrc_pp.plots.ratios import hazard_ratio_curve, hazard_ratios
from ltrc_pp.plots.results import at_risk, follow_up, trajectories
from ltrc_pp.plots.smooths import smooth
from ltrc_pp.plots.variograms import variogram

__all__ = [
    "accuracy",
    "at_risk",
    "calibration",
    "class_comparison",
    "class_probabilities",
    "convergence",
    "cumulative_hazard",
    "expected_events",
    "follow_up",
    "group_effects",
    "hazard_ratio_curve",
    "hazard_ratios",
    "link",
    "marker_check",
    "mean_trajectory",
    "posterior_comparison",
    "prediction",
    "prevalence",
    "residuals",
    "smooth",
    "standardized",
    "states",
    "survival",
    "survival_at",
    "survival_check",
    "trajectories",
    "variogram",
]
