"""Joint models of repeated measurements and a time to event, with late entry and censoring.

The names in `__all__` are the public interface. The subpackages that they are built from may change.
"""

from ltrc_pp import datasets, metrics, plots
from ltrc_pp.bootstrap import Bootstrap, load_bootstrap
from ltrc_pp.comparing import compare, likelihood_ratio_test
from ltrc_pp.data.start_stop import start_stop
from ltrc_pp.errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from ltrc_pp.joint_fit import JointFit, load
from ltrc_pp.joint_model import JointModel
from ltrc_pp.models.families import Family
from ltrc_pp.version import __version__

__all__ = [
    "Bootstrap",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Family",
    "FormulaError",
    "JointFit",
    "JointModel",
    "__version__",
    "compare",
    "datasets",
    "likelihood_ratio_test",
    "load",
    "load_bootstrap",
    "metrics",
    "plots",
    "start_stop",
]
