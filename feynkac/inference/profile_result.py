"""What `profile_likelihood` returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np

from feynkac.arrays import Floats, read_only
from feynkac.errors import DegeneracyWarning, FeynkacError, warn
from feynkac.inference import profile_curves
from feynkac.inference.profile_curves import FEWEST_VALUES, Curve
from feynkac.results.tables import to_frame

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_WITHIN = 3


@attrs.frozen(eq=False, repr=False)
class Profile:
    """What `profile_likelihood` returns. Every array has one row for each of the `values`.

    Attributes
    ----------
    name : str
        The parameter that was held fixed.
    values : numpy.ndarray
        The values at which it was held.
    log_likelihoods : numpy.ndarray
        The log-likelihood there, maximised over the other parameters; −inf if every filter died.
    log_likelihood_errors : numpy.ndarray
        The Monte Carlo standard errors of computing those, which are 0 for an exact likelihood.
        They leave out how far a search fell short of the maximum.
    parameters : mapping of str to numpy.ndarray
        Where the maxima lie, by name.
    """

    name: str
    values: Floats = attrs.field(converter=read_only)
    log_likelihoods: Floats = attrs.field(converter=read_only)
    log_likelihood_errors: Floats = attrs.field(converter=read_only)
    parameters: Mapping[str, Floats]
    _is_exact: bool

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        r"""The confidence interval: where the profile is within δ of its top.

        .. math:: \delta = \tfrac12 \chi^2_1(\text{level})
                  \left(1 + \mathrm{SE}_\mathrm{mc}^2 / \mathrm{SE}_\mathrm{stat}^2\right).

        This is the Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017).
        The points are smoothed by local quadratic regression, and the quadratic at the top gives
        both standard errors of the peak's position. An exact profile is interpolated instead,
        and has no Monte Carlo error.

        If the interval reaches the first or last of the `values`, that end is returned with a
        warning: the true one lies further out.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        curve = self.curve()
        low, high = curve.interval(level)
        ends = [f"{end:.6g}" for end in (low, high) if end in curve.grid[[0, -1]]]
        if ends:
            warn(
                f"The interval for {self.name} reaches the edge of the values that have a "
                f"likelihood, at {' and '.join(ends)}, so it is cut short there. Profile over a "
                "wider range, unless that edge is the parameter's own bound.",
                UserWarning,
            )
        elif np.sum((self.values >= low) & (self.values <= high)) < _FEWEST_WITHIN:
            warn(
                f"Fewer than {_FEWEST_WITHIN} of the values lie within the interval for "
                f"{self.name}, so its ends are rough. Profile again on values near {low:.6g} to "
                f"{high:.6g}.",
                UserWarning,
            )
        elif curve.variance_ratio > 1:
            warn(
                f"The interval for {self.name} owes more of its width to Monte Carlo error than "
                "to the data. Use more values near the peak, or more particles or searches.",
                DegeneracyWarning,
            )
        return low, high

    def curve(self) -> Curve:
        """The smooth profile.

        :meta private:
        """
        is_finite = np.isfinite(self.log_likelihoods)
        values, heights = self.values[is_finite], self.log_likelihoods[is_finite]
        if (count := len(np.unique(values))) < FEWEST_VALUES:
            raise FeynkacError(
                f"An interval needs the likelihood at {FEWEST_VALUES} or more distinct values, but "
                f"this profile has {count}. Pass 10 to 20 values that span the peak."
            )
        fit = profile_curves.interpolated if self._is_exact else profile_curves.adjusted
        return fit(values, heights)

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each value: the log-likelihood, its error, and the other parameters."""
        columns = {
            "log_likelihood": self.log_likelihoods,
            "log_likelihood_error": self.log_likelihood_errors,
        }
        table = to_frame(columns | dict(self.parameters), self.values)
        return table.drop(columns=self.name).rename_axis(self.name)

    def __repr__(self) -> str:
        best = self.log_likelihoods.argmax()
        return (
            f"Profile({self.name} at {len(self.values)} values from {self.values.min():.4g} to "
            f"{self.values.max():.4g}; highest log-likelihood {self.log_likelihoods[best]:.3f}, "
            f"at {self.values[best]:.4g})"
        )
