"""The kinds of event. Each is a class whose name is the one that formulas call it by."""

from ltrc_pp.data.events.base import EventKind
from ltrc_pp.data.events.interval import Interval
from ltrc_pp.data.events.recurrent import Recurrent
from ltrc_pp.data.events.surv import Surv
from ltrc_pp.data.events.transition import Transition

KINDS: list[type[EventKind]] = [Surv, Recurrent, Transition, Interval]
