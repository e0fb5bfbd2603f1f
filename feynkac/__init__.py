"""An object-oriented Feynman–Kac framework for sequential Monte Carlo."""

from feynkac import collectors, datasets, distributions, models, plot, resampling, smoothing
from feynkac.engines.history import History
from feynkac.errors import (
    CannotCompileError,
    CheckpointError,
    DataError,
    DegeneracyWarning,
    DegenerateWeightsError,
    FeynkacError,
    MemoryLimitError,
    ModelError,
    SlowModelWarning,
)
from feynkac.exact import ExtendedKalman, ForwardBackward, Kalman, UnscentedKalman
from feynkac.feynman_kac import Auxiliary, Bootstrap, FeynmanKac, Guided, GuidedOptimal, Independent
from feynkac.importance import importance_sample
from feynkac.inference import (
    PMMH,
    SMC2,
    Estimate,
    Fit,
    ParticleGibbs,
    Posterior,
    TemperedSMC,
    maximize_likelihood,
)
from feynkac.models import StateSpaceModel
from feynkac.models.simulation import Forecast
from feynkac.running.steps import Result, Step
from feynkac.schedules import EssBelow, Every, Never
from feynkac.smc import SMC, replicate

__version__ = "0.1.0"
