"""Published data sets. Each call returns a fresh copy.

All but the first three, `cav` and `ebmt3` are copies from R's `survival` package, version 3.5.3 (T. M. Therneau; LGPL),
with underscores for the dots in column names.
"""

from importlib import resources

import pandas as pd

__all__ = [
    "bladder1",
    "breast_cosmesis",
    "cav",
    "cgd",
    "colon",
    "diabetic",
    "ebmt3",
    "flchain",
    "gbsg",
    "haemophilia",
    "heart",
    "long_follow_up",
    "melanoma",
    "mgus2",
    "pbc",
    "pbcseq",
    "rotterdam",
    "us_mortality",
    "veteran",
]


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


def cgd() -> pd.DataFrame:
    """Repeated serious infections of 128 children with chronic granulomatous disease, in a trial of interferon.

    A row is at risk on (`tstart`, `tstop`], in days, and ends in an infection if `status` is 1. `id` is the patient,
    `center` the hospital, and `treat` the arm.

    Returns
    -------
    DataFrame

    References
    ----------
    Fleming and Harrington (1991). *Counting Processes and Survival Analysis*, appendix D.2. Wiley.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.cgd())
    203
    """
    return _read("cgd")


def colon() -> pd.DataFrame:
    """Deaths in a trial of adjuvant chemotherapy for colon cancer.

    `time` is in days, and `status` is 1 for a death. `rx` is "Obs", "Lev" or "Lev+5FU"; `extent` runs from 1 to 4;
    `node4` marks more than four positive nodes.

    Returns
    -------
    DataFrame

    References
    ----------
    Moertel and others (1990). Levamisole and fluorouracil for adjuvant therapy of resected colon carcinoma.
    New England Journal of Medicine 322, 352-358.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.colon())
    929
    """
    return _read("colon")


def diabetic() -> pd.DataFrame:
    """Months to loss of vision in both eyes of 197 patients with diabetic retinopathy.

    One eye of each patient (`id`) had laser treatment (`trt`). `status` is 1 for loss of vision at `time`.

    Returns
    -------
    DataFrame

    References
    ----------
    Huster, Brookmeyer and Self (1989). Modelling paired survival data with covariates. Biometrics 45, 145-156.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.diabetic())
    394
    """
    return _read("diabetic")


def flchain() -> pd.DataFrame:
    """Residents of Olmsted County, aged 50 or more, whose serum free light chains were measured.

    `age` is that at the sample, and `futime` the days from it to death (`death` is 1) or the last contact.

    Returns
    -------
    DataFrame

    References
    ----------
    Dispenzieri, Katzmann, Kyle and others (2012). Mayo Clinic Proceedings 87.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.flchain())
    7874
    """
    return _read("flchain")


def gbsg() -> pd.DataFrame:
    """Patients with node-positive breast cancer in a trial of the German Breast Cancer Study Group.

    `rfstime` is the days to recurrence or death (`status` is 1), or to the last contact. `size` is in mm.

    Returns
    -------
    DataFrame

    References
    ----------
    Royston and Altman (2013). External validation of a Cox prognostic model: principles and methods.
    BMC Medical Research Methodology 13, 33.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.gbsg())
    686
    """
    return _read("gbsg")


def heart() -> pd.DataFrame:
    """Patients on the waiting list of the Stanford heart transplant programme.

    A row is at risk on (`start`, `stop`], in days, and a `transplant` begins a new row. `age` is in years less 48.

    Returns
    -------
    DataFrame

    References
    ----------
    Crowley and Hu (1977). Covariance analysis of heart transplant survival data. Journal of the American
    Statistical Association 72, 27-36.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.heart())
    172
    """
    return _read("heart")


def mgus2() -> pd.DataFrame:
    """Patients with monoclonal gammopathy of undetermined significance.

    `ptime` is the months to progression (`pstat` is 1) or the last contact, and `futime` those to `death`.

    Returns
    -------
    DataFrame

    References
    ----------
    Kyle and others (2002). A long-term study of prognosis in monoclonal gammopathy of undetermined significance.
    New England Journal of Medicine 346, 564-569.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.mgus2())
    1384
    """
    return _read("mgus2")


def pbc() -> pd.DataFrame:
    """Patients with primary biliary cirrhosis at the Mayo Clinic, as they were at entry.

    `time` is in days, and `status` is 0 for censoring, 1 for a transplant and 2 for a death. The last 106 patients were
    not in the trial, and lack `trt` and several laboratory values, such as `copper`.

    Returns
    -------
    DataFrame

    References
    ----------
    Therneau and Grambsch (2000). *Modeling Survival Data: Extending the Cox Model*. Springer.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.pbc())
    418
    """
    return _read("pbc")


def pbcseq() -> pd.DataFrame:
    """The visits of the 312 patients of `pbc` who were in the trial, with a longer follow-up.

    `day` is that of the visit, at which `bili` (bilirubin) and `albumin` were measured. `futime` and `status` are the
    end of the follow-up and its reason, coded as in `pbc`.

    Returns
    -------
    DataFrame

    References
    ----------
    Murtaugh and others (1994). Primary biliary cirrhosis: prediction of short-term survival based on repeated patient
    visits. Hepatology 20, 126-134.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.pbcseq())
    1945
    """
    return _read("pbcseq")


def rotterdam() -> pd.DataFrame:
    """Patients with primary breast cancer in the Rotterdam tumour bank.

    `rtime` is the days to recurrence (`recur` is 1) or the last contact, and `dtime` those to `death`.

    Returns
    -------
    DataFrame

    References
    ----------
    Royston and Altman (2013). External validation of a Cox prognostic model: principles and methods.
    BMC Medical Research Methodology 13, 33.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.rotterdam())
    2982
    """
    return _read("rotterdam")


def veteran() -> pd.DataFrame:
    """Men with lung cancer in a trial of the Veterans' Administration.

    `time` is in days, and `status` is 1 for a death. `karno` is the Karnofsky performance score.

    Returns
    -------
    DataFrame

    References
    ----------
    Kalbfleisch and Prentice (1980). *The Statistical Analysis of Failure Time Data*. Wiley.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.veteran())
    137
    """
    return _read("veteran")


def bladder1() -> pd.DataFrame:
    """Recurrences of bladder tumours in a trial of placebo, pyridoxine and thiotepa.

    A row runs from `start` to `stop`, in months. `status` is 1 for a recurrence, 2 or 3 for a death and 0 if censored.
    Two rows have no length.

    Returns
    -------
    DataFrame

    References
    ----------
    Andrews and Herzberg (1985). *Data: A Collection of Problems from Many Fields*. Springer.

    Examples
    --------
    >>> import hazardry as hz
    >>> hz.datasets.bladder1()["id"].nunique()
    118
    """
    return _read("bladder1")


def cav() -> pd.DataFrame:
    """The state of the coronary arteries at about yearly visits after a heart transplant.

    `state` is "well", "mild" or "severe" at a visit, and "dead" at the exact time of death. The rows are from R's
    package `msm` (C. H. Jackson; GPL).

    Returns
    -------
    DataFrame

    References
    ----------
    Jackson (2011). Multi-state models for panel data: the msm package for R. Journal of Statistical Software 38(8).

    Examples
    --------
    >>> import hazardry as hz
    >>> hz.datasets.cav()["id"].nunique()
    622
    """
    return _read("cav")


def ebmt3() -> pd.DataFrame:
    """Patients after a transplant of blood or marrow, from the registry of the EBMT.

    Platelets recover at `prtime` if `prstat` is 1, and relapse or death comes at `rfstime` if `rfsstat` is 1. Times
    are in days. The rows are from R's package `mstate` (H. Putter, L. de Wreede and M. Fiocco; GPL).

    Returns
    -------
    DataFrame

    References
    ----------
    Putter, Fiocco and Geskus (2007). Tutorial in biostatistics: competing risks and multi-state models. Statistics in
    Medicine 26, 2389-2430.

    Examples
    --------
    >>> import hazardry as hz
    >>> len(hz.datasets.ebmt3())
    2204
    """
    return _read("ebmt3")


def long_follow_up() -> pd.DataFrame:
    """The times `t` and events `e` of 15 studies, each named in `set`, for trying extrapolation on.

    They are from R's packages `survival` and `timereg`, whose help pages name each study. Their units differ.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import hazardry as hz
    >>> hz.datasets.long_follow_up()["set"].nunique()
    15
    """
    return _read("long_follow_up")


def us_mortality() -> pd.DataFrame:
    """The life tables of the United States, by `age`, `sex` ("F" or "M") and `year`. `rate` is a hazard per year.

    They are those of the National Center for Health Statistics, as `survexp.us` has them.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import hazardry as hz
    >>> list(hz.datasets.us_mortality())
    ['age', 'sex', 'year', 'rate']
    """
    return _read("us_mortality")


def _read(name: str) -> pd.DataFrame:
    with (resources.files("hazardry") / "data" / f"{name}.csv").open() as file:
        return pd.read_csv(file)
