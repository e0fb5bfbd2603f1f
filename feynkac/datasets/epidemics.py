"""Two classic epidemic records, with the demography that their published models use."""

import numpy as np

from feynkac.datasets.dataset import Dataset, read_columns

_LICENCE = "As shipped in the pypomp package. MIT licence."
_TOWNS = "London", "Mold", "Halesworth", "Lees", "Oswestry"


def dhaka_cholera() -> Dataset:
    """Deaths from cholera in Dhaka in each month, 1891–1940.

    Its ``times`` are the ends of the months, in years. Its ``covariates`` are the ``population``
    and its yearly ``growth`` at each ``time``.

    From King, Ionides, Pascual and Bouma (2008), with data from Menno Bouma, as shipped in the
    pypomp package, whose MIT licence is in ``epidemics.NOTICE`` beside the data.

    Examples
    --------
    >>> import feynkac as fk
    >>> fk.datasets.dhaka_cholera()
    Dataset('dhaka_cholera', 600 values, 1891-01-31 to 1940-12-31)
    """
    deaths = read_columns("dhaka_deaths.csv")[1].astype(float)
    months = np.arange(1, len(deaths) + 1)
    ends = (np.datetime64("1891-01") + months).astype("datetime64[D]") - 1
    table = read_columns("dhaka_population.csv").astype(float)
    covariates = dict(zip(("time", "population", "growth"), table, strict=True))
    source = f"King, Ionides, Pascual and Bouma (2008); data from Menno Bouma. {_LICENCE}"
    return Dataset("dhaka_cholera", deaths, ends, source, 1891 + months / 12, covariates)


def measles(town: str = "London") -> Dataset:
    """Reported cases of measles in each week, 1950–1963.

    The `town` is London, Mold, Halesworth, Lees or Oswestry. Its ``times`` are in years of 365.25
    days. Its ``covariates`` are the ``population`` and the yearly ``births`` of four years earlier
    at each ``time``, from smoothing splines through yearly figures.

    From He, Ionides and King (2010) and Korevaar, Metcalf and Grenfell (2020), as shipped in the
    pypomp package, whose MIT licence is in ``epidemics.NOTICE`` beside the data. London's 0 on
    1955-08-26 is corrected to the 76 that pomp has.

    Examples
    --------
    >>> import feynkac as fk
    >>> fk.datasets.measles("Mold")
    Dataset('measles', 730 values, 1950-01-06 to 1963-12-27)
    """
    if town not in _TOWNS:
        raise ValueError(f"town must be one of {', '.join(_TOWNS)}, not {town!r}.")
    days, *cases = read_columns("measles_cases.csv")
    dates = days.astype("datetime64[D]")
    times = 1950 + (dates - np.datetime64("1950-01-01")).astype(float) / 365.25
    towns, *table = read_columns("measles_covariates.csv")
    own = (column[towns == town].astype(float) for column in table)
    covariates = dict(zip(("time", "population", "births"), own, strict=True))
    source = f"He, Ionides and King (2010); Korevaar, Metcalf and Grenfell (2020). {_LICENCE}"
    counts = cases[_TOWNS.index(town)].astype(float)
    return Dataset("measles", counts, dates, source, times, covariates)
