"""The kinds of event. Each is a class whose `kind` is the name that formulas call it by."""

from ltrc_pp.data.events.base import EventKind
from ltrc_pp.data.events.interval import IntervalKind
from ltrc_pp.data.events.move import MoveKind
from ltrc_pp.data.events.recurrent import RecurrentKind
from ltrc_pp.data.events.surv import SurvKind
from ltrc_pp.data.events.transition import TransitionKind

KINDS: list[type[EventKind]] = [SurvKind, RecurrentKind, TransitionKind, IntervalKind, MoveKind]
