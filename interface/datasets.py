"""Three published data sets. Each call returns a fresh copy."""

from importlib import resources

import pandas as pd

__all__ = ["breast_cosmesis", "haemophilia", "melanoma"]


def melanoma() -> pd.DataFrame:
    """205 patients operated on for malignant melanoma in Denmark, 1962-77.

    Columns: `days` and `years` (days / 365.25) from the operation; `status` ("alive", "melanoma" or "other");
    `died` (1 for the 57 deaths from melanoma); `male`; `age`; `year` of the operation; tumour `thickness` in
    mm; and `ulcer`. Collected by K. T. Drzewiecki and published in Andersen, Borgan, Gill and Keiding (1993).

    Returns
    -------
    DataFrame
        A row for each patient.

    References
    ----------
    Andersen, Borgan, Gill and Keiding (1993). *Statistical Models Based on Counting Processes*. Springer.

    Examples
    --------
    >>> import hazardry as hz
    >>> int(hz.datasets.melanoma()["died"].sum())
    57
    """
    table = _read("melanoma")
    table.insert(1, "years", table["days"] / 365.25)
    return table


def breast_cosmesis() -> pd.DataFrame:
    """Months to breast retraction for 96 patients, known to lie in (`left`, `right`].

    `treatment` is "radiotherapy" or "radio_chemo", and `right` is infinite if no retraction was seen. From
    Finkelstein and Wolfe (1985). Published copies differ in a few rows; see the data conventions in the manual.

    Returns
    -------
    DataFrame
        A row for each patient.

    References
    ----------
    The interval-censoring thesis (see Sources in the manual), section 6.3.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.breast_cosmesis())
    96
    """
    return _read("breast_cosmesis")


def haemophilia() -> pd.DataFrame:
    """HIV infection and AIDS in 262 haemophiliacs, in half-years from 1978.

    Infection lies in the closed interval [`infection_left`, `infection_right`], whose right end is infinite
    for those never seen infected. AIDS begins at `aids_left` or, if `aids_right` is infinite, strictly later.
    `treatment` is "heavy" or "light". From De Gruttola and Lagakos (1989).

    Returns
    -------
    DataFrame
        A row for each patient.

    References
    ----------
    The interval-censoring thesis (see Sources in the manual), section 2.6.

    Examples
    --------
    >>> import hazardry as hz
    >>> sorted(set(hz.datasets.haemophilia()["treatment"]))
    ['heavy', 'light']
    """
    return _read("haemophilia")


def _read(name: str) -> pd.DataFrame:
    with (resources.files("hazardry") / "data" / f"{name}.csv").open() as file:
        return pd.read_csv(file)
