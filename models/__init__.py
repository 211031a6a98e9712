"""Device physics and the estimators: Bayesian filters, the resonator's exact filter, and LSTMs."""

from blochscope.models._estimator import Estimator
from blochscope.models._prediction import predict
from blochscope.models._resonator import exact_filter
from blochscope.models._store import METHODS, load_model, save_model
from blochscope.models._training import train
from blochscope.models._training_job import Training, TrainingProgress
from blochscope.models._twin import Twin

__all__ = [
    "METHODS",
    "Estimator",
    "Training",
    "TrainingProgress",
    "Twin",
    "exact_filter",
    "load_model",
    "predict",
    "save_model",
    "train",
]
