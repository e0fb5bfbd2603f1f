"""An object-oriented Feynman–Kac framework for sequential Monte Carlo."""

import importlib
import typing

from feynkac import collectors, datasets, distributions, models, resampling, smoothing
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
from feynkac.models import ContinuousTimeModel, StateSpaceModel, StaticModel
from feynkac.models.flows import euler_multinomial
from feynkac.models.observed import ObservedModel
from feynkac.models.simulation import Forecast
from feynkac.observations import Panel
from feynkac.rao_blackwell import RaoBlackwell
from feynkac.results.steps import Result, Step
from feynkac.schedules import EssBelow, Every, Never
from feynkac.smc import SMC, SQMC, replicate

if typing.TYPE_CHECKING:
    from feynkac import plot
    from feynkac.inference import (
        PMMH,
        SMC2,
        ChainStep,
        Estimate,
        Fit,
        IteratedFiltering,
        IteratedStep,
        ParticleGibbs,
        Posterior,
        Profile,
        Proposal,
        Searches,
        SMC2Step,
        TemperedSMC,
        TemperedStep,
        maximize_likelihood,
        profile_likelihood,
    )
else:

    def __getattr__(name: str) -> typing.Any:
        # Fitting and plots are a third of the time to import, so they wait until they are used.
        if name in ("inference", "plot"):
            return importlib.import_module(f"{__name__}.{name}")
        if name in __all__:
            return getattr(__getattr__("inference"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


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
