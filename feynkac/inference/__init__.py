"""Ways to learn a model's parameters. One bank of filters lies under them all."""

from feynkac.inference.gibbs import ParticleGibbs
from feynkac.inference.maximum_likelihood import Estimate, maximize_likelihood
from feynkac.inference.pmmh import PMMH
from feynkac.inference.posterior import Posterior
from feynkac.inference.profile import profile_likelihood
from feynkac.inference.profile_result import Profile
from feynkac.inference.proposing import Proposal
from feynkac.inference.results import Fit
from feynkac.inference.smc2 import SMC2
from feynkac.inference.tempered import TemperedSMC

__all__ = [
    "PMMH",
    "SMC2",
    "Estimate",
    "Fit",
    "ParticleGibbs",
    "Posterior",
    "Profile",
    "Proposal",
    "TemperedSMC",
    "maximize_likelihood",
    "profile_likelihood",
]
