"""Dynamic data reconciliation: a model and an estimator turn noisy readings into a `Result`."""

from ddrlib import plants
from ddrlib.estimators._base import Estimator
from ddrlib.estimators._nddr import NDDR
from ddrlib.estimators._result import Result
from ddrlib.loop._errors import error_table
from ddrlib.loop._noise import add_noise
from ddrlib.loop._replicates import generators
from ddrlib.models._identify import identify
from ddrlib.models._ode import OdeModel
from ddrlib.models._transfer import TransferModel

__version__ = "0.1.0"

__all__ = [
    "NDDR",
    "Estimator",
    "OdeModel",
    "Result",
    "TransferModel",
    "add_noise",
    "error_table",
    "generators",
    "identify",
    "plants",
]
