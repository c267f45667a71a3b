"""Bundled data and simulators."""

from ltrc_pp.datasets.pbc import load_pbc
from ltrc_pp.datasets.presets import simulate_hiv, simulate_paper
from ltrc_pp.datasets.simulation import Cause, Marker, Simulation, simulate

__all__ = ["Cause", "Marker", "Simulation", "load_pbc", "simulate", "simulate_hiv", "simulate_paper"]
