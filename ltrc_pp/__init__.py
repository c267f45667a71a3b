"""Joint models of repeated measurements and a time to event, with late entry and censoring.

The names in `__all__` are the public interface. The subpackages that they are built from may change.
"""

from ltrc_pp import datasets, metrics, plots
from ltrc_pp.answers.bootstrap import Bootstrap, load_bootstrap
from ltrc_pp.api.class_choice import ClassComparison, class_test
from ltrc_pp.api.comparing import compare, likelihood_ratio_test
from ltrc_pp.api.joint_fit import JointFit, load
from ltrc_pp.api.joint_model import JointModel
from ltrc_pp.api.pooling import PooledFit, pool
from ltrc_pp.data.life_tables import LifeTable
from ltrc_pp.data.start_stop import start_stop
from ltrc_pp.errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from ltrc_pp.formulas.panel import States
from ltrc_pp.models.baselines import Baseline
from ltrc_pp.models.effects import RandomEffects
from ltrc_pp.models.factors.users import Factor
from ltrc_pp.models.families import Family
from ltrc_pp.models.processes import Process
from ltrc_pp.version import __version__

__all__ = [
    "Baseline",
    "Bootstrap",
    "ClassComparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Factor",
    "Family",
    "FormulaError",
    "JointFit",
    "JointModel",
    "LifeTable",
    "PooledFit",
    "Process",
    "RandomEffects",
    "States",
    "__version__",
    "class_test",
    "compare",
    "datasets",
    "likelihood_ratio_test",
    "load",
    "load_bootstrap",
    "metrics",
    "plots",
    "pool",
    "start_stop",
]
