"""The posterior of the parameters, as every Bayesian method returns it."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from feynkac.arrays import Floats, read_only
from feynkac.display import html_table, text_table
from feynkac.inference import diagnostics
from feynkac.resampling import systematic
from feynkac.results.tables import to_arviz, to_frame
from feynkac.weights import effective_distinct, weighted_moments, weighted_quantiles

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False, repr=False, slots=False)
class Posterior:
    """Weighted draws of the learned parameters. Each summary is a mapping by name.

    Attributes
    ----------
    weights : numpy.ndarray
        The normalised weight of each draw.
    n_chains : int or None
        For a chain method, how many chains the draws hold, one after another.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"mu": dist.Normal(0, 1), "rho": 0.9, "sigma": 0.2}
    >>> fit = fk.SMC2(fk.models.StochasticVolatility, prior, [0.3, -1.2], n_theta=200, rng=1).run()
    >>> fit.posterior.draws["mu"].shape
    (200,)
    >>> bool(fit.posterior.quantile(0.025)["mu"] < fit.posterior.mean["mu"])
    True
    """

    _draws: dict[str, np.ndarray]
    weights: Floats = attrs.field(converter=read_only)
    n_chains: int | None = None
    _sizes: dict[str, np.ndarray] | None = attrs.field(default=None, kw_only=True)

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """The draws, with one row for each weight."""
        return {name: read_only(draws) for name, draws in self._draws.items()}

    @property
    def mean(self) -> Mapping[str, Any]:
        """The posterior means."""
        return self._each(lambda draws: weighted_moments(self.weights, draws)[0])

    @property
    def sd(self) -> Mapping[str, Any]:
        """The posterior standard deviations."""
        return self._each(lambda draws: np.sqrt(weighted_moments(self.weights, draws)[1]))

    @property
    def mean_error(self) -> Mapping[str, Any]:
        r"""The Monte Carlo standard errors of `mean`: :math:`\mathrm{sd} / \sqrt{\mathrm{ess}}`.

        For chains, this effective size is that of the draws themselves, not of their ranks.
        """
        of_means = functools.partial(diagnostics.effective_draws, is_ranked=False)
        sizes = self.ess if self.n_chains is None else self._by_chain(of_means)
        return {name: sd / sizes[name] ** 0.5 for name, sd in self.sd.items()}

    @property
    def ess(self) -> Mapping[str, Any]:
        """How many independent draws would hold as much information.

        For chains this comes from the ranks' autocorrelation, and for the SMC samplers from how
        alike the θ-particles with a common ancestor are. For draws from anywhere else it comes
        from the weights, and copies of one value count once.
        """
        if self.n_chains is not None:
            return self._by_chain(diagnostics.effective_draws)
        if self._sizes is not None:
            return _as_numbers(self._sizes)
        return self._each(
            lambda draws: np.apply_along_axis(effective_distinct, 0, draws, self.weights)
        )

    @property
    def r_hat(self) -> Mapping[str, Any]:
        """For a chain method, the rank-normalised split R-hat, which is near 1 if they agree."""
        if self.n_chains is None:
            raise AttributeError("r_hat compares chains, and this posterior comes from none.")
        return self._by_chain(diagnostics.r_hat)

    def quantile(self, level: Any) -> Mapping[str, Any]:
        """The quantiles at one `level`, or at each of several."""
        row = 0 if np.ndim(level) == 0 else slice(None)
        return self._each(lambda draws: weighted_quantiles(self.weights, draws, level)[row])

    def to_pandas(self) -> "pd.DataFrame":
        """One row a draw: the parameters, ``weight`` and, for a chain method, ``chain``."""
        n = len(self.weights)
        extra: dict[str, np.ndarray] = {"weight": self.weights}
        if self.n_chains is not None:
            extra["chain"] = np.arange(n) // (n // self.n_chains)
        named = {f"{name}_" if name in self._draws else name: v for name, v in extra.items()}
        return to_frame(self._draws | named, np.arange(n))

    def to_arviz(self) -> Any:
        """The draws for ArviZ. Weighted ones are first resampled, and form one chain."""
        return to_arviz({"posterior": self.as_chains()})

    def as_chains(self) -> dict[str, np.ndarray]:
        """Equally weighted draws by name, with axes for the chain and the draw.

        :meta private:
        """
        rows = np.arange(len(self.weights))
        if self.n_chains is None:
            rng = np.random.default_rng(0)
            rows = rng.permutation(systematic(self.weights, rng=rng))
        return {
            name: draws[rows.reshape(self.n_chains or 1, -1)] for name, draws in self._draws.items()
        }

    def __repr__(self) -> str:
        return text_table(*self._table)

    def _repr_html_(self) -> str:
        return html_table(*self._table)

    @functools.cached_property
    def _table(self) -> tuple[str, list[str], list[list[Any]]]:
        columns = {
            "mean": self.mean,
            "sd": self.sd,
            "2.5%": self.quantile(0.025),
            "97.5%": self.quantile(0.975),
            "mean_error": self.mean_error,
            "ess": {name: np.rint(size).astype(int) for name, size in self.ess.items()},
        }
        if self.n_chains is not None:
            columns |= {"r_hat": self.r_hat}
        rows = [
            [
                name + (str(list(at)) if at else ""),
                *(np.asarray(c[name])[at] for c in columns.values()),
            ]
            for name, draws in self._draws.items()
            for at in np.ndindex(draws.shape[1:])
        ]
        return f"Posterior from {len(self.weights)} draws", ["parameter", *columns], rows

    def _each(self, summarise: Callable[[np.ndarray], Any]) -> dict[str, Any]:
        return _as_numbers({name: summarise(draws) for name, draws in self._draws.items()})

    def _by_chain(self, diagnose: Callable[[Floats], float]) -> dict[str, Any]:
        def of_component(draws: np.ndarray) -> float:
            return diagnose(draws.reshape(self.n_chains or 1, -1))

        return self._each(lambda draws: np.apply_along_axis(of_component, 0, draws))


def _as_numbers(found: Mapping[str, Any]) -> dict[str, Any]:
    """A float for each scalar parameter, and a new array for each of the others."""
    return {name: np.array(v) if np.ndim(v) else float(v) for name, v in found.items()}
