"""Bundled data and simulators."""

from ltrc_pp.datasets.ageing import simulate_ageing
from ltrc_pp.datasets.parts import Cause, Interval, Marker, Recurrent, Transition
from ltrc_pp.datasets.pbc import load_pbc
from ltrc_pp.datasets.presets import simulate_hiv, simulate_paper
from ltrc_pp.datasets.simulation import Simulation, simulate

__all__ = [
    "Cause",
    "Interval",
    "Marker",
    "Recurrent",
    "Simulation",
    "Transition",
    "load_pbc",
    "simulate",
    "simulate_ageing",
    "simulate_hiv",
    "simulate_paper",
]
