"""Ways to learn a model's parameters. One bank of filters lies under them all."""

from feynkac.inference.chains import ChainStep
from feynkac.inference.gibbs import ParticleGibbs
from feynkac.inference.iterated import IteratedFiltering, IteratedStep, Searches
from feynkac.inference.maximum_likelihood import Estimate, maximize_likelihood
from feynkac.inference.pmmh import PMMH
from feynkac.inference.posterior import Posterior
from feynkac.inference.profile import profile_likelihood
from feynkac.inference.profile_result import Profile
from feynkac.inference.proposing import Proposal
from feynkac.inference.results import Fit
from feynkac.inference.smc2 import SMC2, SMC2Step
from feynkac.inference.tempered import TemperedSMC, TemperedStep

__all__ = [
    "PMMH",
    "SMC2",
    "ChainStep",
    "Estimate",
    "Fit",
    "IteratedFiltering",
    "IteratedStep",
    "ParticleGibbs",
    "Posterior",
    "Profile",
    "Proposal",
    "SMC2Step",
    "Searches",
    "TemperedSMC",
    "TemperedStep",
    "maximize_likelihood",
    "profile_likelihood",
]
