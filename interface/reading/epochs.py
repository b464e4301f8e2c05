"""The numbers that Stata, SPSS and SAS store for dates and lengths of time. A column's format says which they are."""

import re

import numpy as np
import pandas as pd

from hazardry.core.times import as_written

_DAY = 86_400
_COUNTS: dict[str, dict[str, tuple[str | None, float]]] = {
    "Stata": {r"%-?t?d.*": ("1960", _DAY), r"%-?t[cC].*": ("1960", 0.001)},
    "SPSS": {"[AEJS]?DATE|DATETIME|YMDHMS|(MO|Q|WK)YR": ("1582-10-14", 1), "[DM]?TIME": (None, 1)},
    "SAS": {
        "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN|NLDATE[A-Z]*"
        "|EURDF(DD|DE|MY|WDX|WKX)|(B|E|IS)8601DA": ("1960", _DAY),
        "DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|(B|E|IS)8601(D[NTXZ]|LX)": ("1960", 1),
        "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|(B|E|IS)8601(T[MXZ]|LZ)": (None, 1),
    },
}
"""By program and format: the day that is counted from, or None for a length of time; and the seconds in a unit."""
_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}
_LEAP_SECONDS = np.sort(
    np.array(
        [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
        + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
        dtype="M8[us]",
    )
)
"""The midnights that followed one. Stata's %tC counts them."""


def by_format(column: pd.Series, program: str, form: str | None) -> pd.Series:
    """Dates, or lengths of time in days, if the format is one of those. Any other column is left as it is."""
    if not form or column.dtype.kind not in "iuf":
        return column
    if program == "Stata" and (period := re.match("%-?t([wmqhy])", form)):
        years, part = np.divmod(np.floor(column.to_numpy(float)), _PERIODS_A_YEAR[period[1]])
        start = (years - (1970 if period[1] == "y" else 10)).astype("M8[Y]")
        step = np.timedelta64(7, "D") if period[1] == "w" else np.timedelta64(12 // _PERIODS_A_YEAR[period[1]], "M")
        return pd.Series((start + part * step).astype("M8[us]"))
    name = form if program == "Stata" else form.upper().rstrip("0123456789.")
    for epoch, unit in (count for pattern, count in _COUNTS[program].items() if re.fullmatch(pattern, name)):
        if epoch is None:
            return column * unit / _DAY
        if float(column.abs().max()) * unit > 10_000 * 366 * _DAY:  # no dates, whatever the format says
            return column
        whole, fraction = np.divmod(as_written(column.to_numpy()), 1)
        elapsed = whole.astype("m8[us]") * round(unit * 1e6) + np.round(fraction * unit * 1e6).astype("m8[us]")
        dates = np.datetime64(epoch, "us") + elapsed
        if re.match("%-?tC", form):
            counted = _LEAP_SECONDS + np.arange(1, len(_LEAP_SECONDS) + 1).astype("m8[s]")
            dates -= counted.searchsorted(dates, "right").astype("m8[s]")
        return pd.Series(dates)
    return column
