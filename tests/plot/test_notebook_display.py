import attrs
import numpy as np

import feynkac as fk

NAME = "<b>&"


def test_results_are_shown_briefly(filtered, fit, chains):
    for shown in (filtered, filtered.history, fit, fit.posterior, chains):
        assert len(repr(shown)) < 450
        assert len(repr(shown).splitlines()) <= 6


def test_tables_escape_the_users_names(fit):
    posterior = fk.Posterior({NAME: np.arange(4.0)}, np.full(4, 0.25))
    for shown in (
        posterior,
        attrs.evolve(fit, posterior=posterior),
        fk.Result(0.0, "numpy", {NAME: np.zeros(3)}),
        fk.Estimate({NAME: 1.0}, {NAME: 0.1}, 0.0, True),
    ):
        assert NAME not in shown._repr_html_()
        assert "&lt;b&gt;&amp;" in shown._repr_html_()
