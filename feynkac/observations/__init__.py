"""The one place where what a user passes as data becomes observations."""

from feynkac.observations.panel import Panel
from feynkac.observations.series import Observations

__all__ = ["Observations", "Panel"]
