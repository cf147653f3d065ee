"""Dynamic data reconciliation: a model and an estimator turn noisy readings into a `Result`."""

from ddrlib import plants
from ddrlib.estimators._aann import AANN
from ddrlib.estimators._averaging import Averaging
from ddrlib.estimators._base import Estimator
from ddrlib.estimators._bias_window import BiasWindow
from ddrlib.estimators._ewma import EWMA
from ddrlib.estimators._extended_kalman import ExtendedKalman
from ddrlib.estimators._fault_detector import FaultDetector
from ddrlib.estimators._gross_errors import GrossErrors, gross_errors
from ddrlib.estimators._incremental import Incremental
from ddrlib.estimators._integral import Integral
from ddrlib.estimators._kalman import Kalman
from ddrlib.estimators._moving_average import MovingAverage
from ddrlib.estimators._nddr import NDDR
from ddrlib.estimators._polynomials import estimate_sigma
from ddrlib.estimators._predictor_corrector import PredictorCorrector
from ddrlib.estimators._quasi_steady import QuasiSteady
from ddrlib.estimators._result import Result
from ddrlib.estimators._steady_state import SteadyState
from ddrlib.files._model_file import ModelFile, load_model
from ddrlib.files._table import read_table
from ddrlib.loop._closed_loop import ClosedLoop
from ddrlib.loop._errors import error_table
from ddrlib.loop._loop_result import LoopResult
from ddrlib.loop._neural_controller import NeuralController
from ddrlib.loop._noise import add_noise
from ddrlib.loop._pi import PI
from ddrlib.loop._replicates import generators, replicate
from ddrlib.loop._tune import Tuning, tune
from ddrlib.loop._tune_gain import tune_gain
from ddrlib.loop._ziegler_nichols import ziegler_nichols
from ddrlib.models._identify import identify
from ddrlib.models._linear_predictor import LinearPredictor
from ddrlib.models._network import Network
from ddrlib.models._neural_predictor import NeuralPredictor
from ddrlib.models._ode import OdeModel
from ddrlib.models._plant import Plant
from ddrlib.models._predictor import Predictor
from ddrlib.models._transfer import TransferModel
from ddrlib.workflow._reconcile import reconcile
from ddrlib.workflow._reconciliation import Reconciliation

__version__ = "0.1.0"

__all__ = [
    "AANN",
    "EWMA",
    "NDDR",
    "PI",
    "Averaging",
    "BiasWindow",
    "ClosedLoop",
    "Estimator",
    "ExtendedKalman",
    "FaultDetector",
    "GrossErrors",
    "Incremental",
    "Integral",
    "Kalman",
    "LinearPredictor",
    "LoopResult",
    "ModelFile",
    "MovingAverage",
    "Network",
    "NeuralController",
    "NeuralPredictor",
    "OdeModel",
    "Plant",
    "Predictor",
    "PredictorCorrector",
    "QuasiSteady",
    "Reconciliation",
    "Result",
    "SteadyState",
    "TransferModel",
    "Tuning",
    "add_noise",
    "error_table",
    "estimate_sigma",
    "generators",
    "gross_errors",
    "identify",
    "load_model",
    "plants",
    "read_table",
    "reconcile",
    "replicate",
    "tune",
    "tune_gain",
    "ziegler_nichols",
]
