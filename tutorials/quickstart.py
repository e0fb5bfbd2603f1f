"""Learn a stochastic volatility model from four years of daily EUR/USD returns, by SMC²."""

from pathlib import Path

import attrs
import matplotlib.pyplot as plt
import numpy as np

import feynkac as fk
from feynkac import distributions as dist


@attrs.frozen
class Volatility(fk.StateSpaceModel):
    """Returns whose log-variance x is a stationary autoregression."""

    mu: float
    rho: float
    sigma: float

    def initial(self):
        return dist.Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))

    def transition(self, t, x_prev):
        return dist.Normal(self.mu + self.rho * (x_prev - self.mu), self.sigma)

    def observation(self, t, x):
        return dist.Normal(0, np.exp(x / 2))


returns = fk.datasets.eur_usd_returns()
prior = {"mu": dist.Normal(0, 2), "rho": dist.Uniform(-1, 1), "sigma": dist.Gamma(1, 1)}

smc2 = fk.SMC2(Volatility, prior, returns, n_theta=500, n_x=250, n_moves=3, rng=3)
fit = smc2.run(progress=True)

print(f"Engine: {fit.engine}")
print(f"Log-evidence: {fit.log_z:.1f}")
print(fit.posterior)

layout = [["returns"] * 3, ["state"] * 3, list(prior)]
figure, axes = plt.subplot_mosaic(layout, figsize=(8, 6), layout="constrained")
axes["returns"].sharex(axes["state"])
axes["returns"].plot(returns.dates, returns.values, color="0.35", linewidth=0.6)
axes["returns"].set(title="EUR/USD (European Central Bank)", ylabel="daily return, %")
fk.plot.states(fit, ax=axes["state"]).set_ylabel("filtered log-variance")
fk.plot.posterior(fit, n_bins=20, ax=[axes[name] for name in prior])

path = Path("quickstart.png").resolve()
figure.savefig(path, dpi=110)
print(f"Saved {path}")
