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
from feynkac.exact.results import Smoothed
from feynkac.feynman_kac import (
    Auxiliary,
    Bootstrap,
    FeynmanKac,
    Filtering,
    Guided,
    GuidedOptimal,
    Independent,
    Twisted,
)
from feynkac.importance import WeightedSample, importance_sample
from feynkac.inference import (
    PMMH,
    SMC2,
    Estimate,
    Fit,
    ParticleGibbs,
    Posterior,
    Profile,
    Proposal,
    TemperedSMC,
    maximize_likelihood,
    profile_likelihood,
)
from feynkac.inference.chains import ChainStep
from feynkac.inference.iterated import IteratedFiltering, IteratedStep, Searches
from feynkac.inference.smc2 import SMC2Step
from feynkac.inference.tempered import TemperedStep
from feynkac.models import ContinuousTimeModel, StateSpaceModel, StaticModel
from feynkac.models.flows import euler_multinomial
from feynkac.models.observed import ObservedModel
from feynkac.models.simulation import Forecast
from feynkac.observations import Panel
from feynkac.rao_blackwell import RaoBlackwell
from feynkac.results.steps import Result, Step
from feynkac.schedules import EssBelow, Every, Never
from feynkac.smc import SMC, SQMC, replicate

__version__ = "0.1.0"

__all__ = [
    "PMMH",
    "SMC",
    "SMC2",
    "SQMC",
    "Auxiliary",
    "Bootstrap",
    "CannotCompileError",
    "ChainStep",
    "CheckpointError",
    "ContinuousTimeModel",
    "DataError",
    "DegeneracyWarning",
    "DegenerateWeightsError",
    "EssBelow",
    "Estimate",
    "Every",
    "ExtendedKalman",
    "FeynkacError",
    "FeynmanKac",
    "Filtering",
    "Fit",
    "Forecast",
    "ForwardBackward",
    "Guided",
    "GuidedOptimal",
    "History",
    "Independent",
    "IteratedFiltering",
    "IteratedStep",
    "Kalman",
    "MemoryLimitError",
    "ModelError",
    "Never",
    "ObservedModel",
    "Panel",
    "ParticleGibbs",
    "Posterior",
    "Profile",
    "Proposal",
    "RaoBlackwell",
    "Result",
    "SMC2Step",
    "Searches",
    "SlowModelWarning",
    "Smoothed",
    "StateSpaceModel",
    "StaticModel",
    "Step",
    "TemperedSMC",
    "TemperedStep",
    "Twisted",
    "UnscentedKalman",
    "WeightedSample",
    "collectors",
    "datasets",
    "distributions",
    "euler_multinomial",
    "importance_sample",
    "maximize_likelihood",
    "models",
    "plot",
    "profile_likelihood",
    "replicate",
    "resampling",
    "smoothing",
]
