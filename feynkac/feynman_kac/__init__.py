"""`FeynmanKac` and the forms that turn a state-space model into one."""

from feynkac.feynman_kac.base import FeynmanKac
from feynkac.feynman_kac.filtering import Bootstrap, Filtering
from feynkac.feynman_kac.guided import Guided, Independent
from feynkac.feynman_kac.optimal import Auxiliary, GuidedOptimal
from feynkac.feynman_kac.twisted import Twisted

__all__ = [
    "Auxiliary",
    "Bootstrap",
    "FeynmanKac",
    "Filtering",
    "Guided",
    "GuidedOptimal",
    "Independent",
    "Twisted",
]
