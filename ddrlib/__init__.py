"""Dynamic data reconciliation: a model and an estimator turn noisy readings into a `Result`.

Each name is imported when it is first used, so that a program pays only for what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ddrlib import plants as plants
    from ddrlib.estimators.aann import AANN as AANN
    from ddrlib.estimators.averaging import Averaging as Averaging
    from ddrlib.estimators.bias_window import BiasWindow as BiasWindow
    from ddrlib.estimators.estimator import Estimator as Estimator
    from ddrlib.estimators.ewma import EWMA as EWMA
    from ddrlib.estimators.extended_kalman import ExtendedKalman as ExtendedKalman
    from ddrlib.estimators.fault_detector import FaultDetector as FaultDetector
    from ddrlib.estimators.gross_errors import GrossErrors as GrossErrors
    from ddrlib.estimators.gross_errors import gross_errors as gross_errors
    from ddrlib.estimators.incremental import Incremental as Incremental
    from ddrlib.estimators.integral import Integral as Integral
    from ddrlib.estimators.integral import estimate_sigma as estimate_sigma
    from ddrlib.estimators.kalman import Kalman as Kalman
    from ddrlib.estimators.moving_average import MovingAverage as MovingAverage
    from ddrlib.estimators.nddr import NDDR as NDDR
    from ddrlib.estimators.predictor_corrector import PredictorCorrector as PredictorCorrector
    from ddrlib.estimators.quasi_steady import QuasiSteady as QuasiSteady
    from ddrlib.estimators.result import Result as Result
    from ddrlib.estimators.steady_state import SteadyState as SteadyState
    from ddrlib.files.model_file import ModelFile as ModelFile
    from ddrlib.files.model_file import load_model as load_model
    from ddrlib.files.table import read_table as read_table
    from ddrlib.loop.closed_loop import ClosedLoop as ClosedLoop
    from ddrlib.loop.errors import error_table as error_table
    from ddrlib.loop.neural_controller import NeuralController as NeuralController
    from ddrlib.loop.noise import add_noise as add_noise
    from ddrlib.loop.pi import PI as PI
    from ddrlib.loop.replicates import generators as generators
    from ddrlib.loop.replicates import replicate as replicate
    from ddrlib.loop.result import LoopResult as LoopResult
    from ddrlib.loop.tune import Tuning as Tuning
    from ddrlib.loop.tune import tune as tune
    from ddrlib.loop.tune_gain import tune_gain as tune_gain
    from ddrlib.loop.ziegler_nichols import ziegler_nichols as ziegler_nichols
    from ddrlib.models.equations import Equations as Equations
    from ddrlib.models.export import to_control as to_control
    from ddrlib.models.identify import identify as identify
    from ddrlib.models.linear_predictor import LinearPredictor as LinearPredictor
    from ddrlib.models.network import Network as Network
    from ddrlib.models.neural_predictor import NeuralPredictor as NeuralPredictor
    from ddrlib.models.ode import OdeModel as OdeModel
    from ddrlib.models.plant import Plant as Plant
    from ddrlib.models.predictor import Predictor as Predictor
    from ddrlib.models.transfer import TransferModel as TransferModel
    from ddrlib.workflow.pipeline import reconcile as reconcile
    from ddrlib.workflow.reconciliation import Reconciliation as Reconciliation

__version__ = "0.1.0"

_HOMES = {
    "AANN": "estimators.aann",
    "Averaging": "estimators.averaging",
    "BiasWindow": "estimators.bias_window",
    "Estimator": "estimators.estimator",
    "EWMA": "estimators.ewma",
    "ExtendedKalman": "estimators.extended_kalman",
    "FaultDetector": "estimators.fault_detector",
    "GrossErrors": "estimators.gross_errors",
    "gross_errors": "estimators.gross_errors",
    "Incremental": "estimators.incremental",
    "Integral": "estimators.integral",
    "Kalman": "estimators.kalman",
    "MovingAverage": "estimators.moving_average",
    "NDDR": "estimators.nddr",
    "estimate_sigma": "estimators.integral",
    "PredictorCorrector": "estimators.predictor_corrector",
    "QuasiSteady": "estimators.quasi_steady",
    "Result": "estimators.result",
    "SteadyState": "estimators.steady_state",
    "ModelFile": "files.model_file",
    "load_model": "files.model_file",
    "read_table": "files.table",
    "ClosedLoop": "loop.closed_loop",
    "error_table": "loop.errors",
    "NeuralController": "loop.neural_controller",
    "add_noise": "loop.noise",
    "PI": "loop.pi",
    "generators": "loop.replicates",
    "replicate": "loop.replicates",
    "LoopResult": "loop.result",
    "Tuning": "loop.tune",
    "tune": "loop.tune",
    "tune_gain": "loop.tune_gain",
    "ziegler_nichols": "loop.ziegler_nichols",
    "to_control": "models.export",
    "Equations": "models.equations",
    "identify": "models.identify",
    "LinearPredictor": "models.linear_predictor",
    "Network": "models.network",
    "NeuralPredictor": "models.neural_predictor",
    "OdeModel": "models.ode",
    "Plant": "models.plant",
    "Predictor": "models.predictor",
    "TransferModel": "models.transfer",
    "reconcile": "workflow.pipeline",
    "Reconciliation": "workflow.reconciliation",
}

__all__ = [*sorted(_HOMES), "plants"]


def __getattr__(name: str) -> Any:
    if name in ("plants", "report"):
        return importlib.import_module(f"ddrlib.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ddrlib' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"ddrlib.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
