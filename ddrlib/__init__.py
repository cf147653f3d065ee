"""Dynamic data reconciliation: a model and an estimator turn noisy readings into a `Result`."""

from ddrlib import plants
from ddrlib.estimators._averaging import Averaging
from ddrlib.estimators._base import Estimator
from ddrlib.estimators._gross_errors import GrossErrors, gross_errors
from ddrlib.estimators._incremental import Incremental
from ddrlib.estimators._integral import Integral
from ddrlib.estimators._nddr import NDDR
from ddrlib.estimators._polynomials import estimate_sigma
from ddrlib.estimators._result import Result
from ddrlib.estimators._steady_state import SteadyState
from ddrlib.loop._errors import error_table
from ddrlib.loop._noise import add_noise
from ddrlib.loop._replicates import generators
from ddrlib.models._identify import identify
from ddrlib.models._network import Network
from ddrlib.models._ode import OdeModel
from ddrlib.models._transfer import TransferModel

__version__ = "0.1.0"

__all__ = [
    "NDDR",
    "Averaging",
    "Estimator",
    "GrossErrors",
    "Incremental",
    "Integral",
    "Network",
    "OdeModel",
    "Result",
    "SteadyState",
    "TransferModel",
    "add_noise",
    "error_table",
    "estimate_sigma",
    "generators",
    "gross_errors",
    "identify",
    "plants",
]
