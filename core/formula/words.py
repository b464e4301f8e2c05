"""What the words and codes in a table mean: missing values, truth values, and numbers written as text."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.tables import is_categorical

MISSING = frozenset(
    {"", "na", "n/a", "nan", "null", "<na>", "n.a.", "nat", ".", "'--", "\\n"}
    | {"#n/a", "#na", "#ref!", "#value!", "#div/0!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}  # spreadsheets
    | {"#nv", "#bezug!", "#wert!", "#zahl!", "#valeur!", "#nom?", "#nombre!"}
    | {f"[{words}]" for words in ("not available", "not applicable", "not evaluated", "not reported")}  # TCGA
    | {"[unknown]", "[discrepancy]", "[pending]"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"}  # Stata and SAS
)
"""Codes, in lower case, that are nobody's label."""
PERHAPS_MISSING = MISSING | {
    *("-", "--", "---", "–", "—", "?", "none", "nil", "missing", "unknown", "unk", "nk", "nd", "n/d", "blank(s)"),
    *("not available", "not applicable", "not reported", "not recorded", "not known", "not done", "no data"),
    *("don't know", "refused"),
}
"""With those that could be real labels, and so are missing only among numbers and dates."""
TRUTHS = {
    "true": "false",
    "yes": "no",
    "y": "n",
    "t": "f",
    "wahr": "falsch",
    "ja": "nein",
    "vrai": "faux",
    "oui": "non",
}
"""Each word for true, with its opposite."""
_PLAIN_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]*)?")
_DAYS = re.compile(r"(-?[0-9]+(?:\.[0-9]+)?) days?(?:,? \+?([0-9]{1,2}):([0-9]{2}):([0-9]{2}(?:\.[0-9]+)?))?")
"""A length of time as pandas, Python, R and PostgreSQL print it."""


def spelt_as_in(column: pd.Series, literal: Any) -> Any:
    """The value that a text in a formula stands for in a column.

    That is the one level which differs from it only in case, or the truth value or number that a file's word became.
    """
    if isinstance(literal, bool) and _holds_truths(column):
        return next(level for level in column.cat.categories if (level.casefold() in TRUTHS) == literal)
    if not isinstance(literal, str):
        return literal
    word, values = literal.casefold(), column.cat.categories if is_categorical(column) else column
    if values.dtype.kind in "biuf":
        if word in (*TRUTHS, *TRUTHS.values()) and values.dropna().isin([0, 1]).all():
            return np.array(word in TRUTHS, dtype=values.dtype).item()
        return float(word) if _PLAIN_NUMBER.fullmatch(word) and values.isin([float(word)]).any() else literal
    alike = [v for v in values if isinstance(v, str) and v.casefold() == word] if is_categorical(column) else []
    return alike[0] if len(alike) == 1 else literal


def unpadded(column: pd.Series) -> pd.Series:
    """Labels such as 007 or 30 days as numbers, for where only numbers make sense. Others are left as they are."""
    levels = [str(level) for level in column.cat.categories] if is_categorical(column) else []
    if all(map(_PLAIN_NUMBER.fullmatch, levels)) and any(re.match("0[0-9]", level) for level in levels):
        return column.astype(object).astype(float)
    if levels and all(map(_DAYS.fullmatch, levels)):
        parts = pd.Series(levels).str.extract(_DAYS).astype(float).fillna(0).to_numpy()
        days = parts[:, 0] + parts[:, 1:] @ [3600, 60, 1] / 86_400
        return pd.Series(np.append(days, np.nan)[column.cat.codes], index=column.index, name=column.name)
    return column


def as_truths(column: pd.Series) -> pd.Series:
    """Labels that are a word for yes and its opposite as truth values. Any other column is left as it is."""
    if not _holds_truths(column):
        return column
    return column.astype(object).map(lambda level: level.casefold() in TRUTHS, na_action="ignore")


def _holds_truths(column: pd.Series) -> bool:
    levels = column.cat.categories if is_categorical(column) else []
    return len(levels) == 2 and {str(level).casefold() for level in levels} in map(set, TRUTHS.items())


def text_among_amounts(column: pd.Series, name: str) -> tuple[pd.Series, str]:
    """The cells that keep a column of text from being numbers or dates, and what to do about them."""
    cells = column.astype(object).where(column.notna(), "").astype(str).str.strip()
    forms = {
        r"[0-9.,]+ ?\+": (
            f'If + means censored, read the file with types={{"{name}": "censored"}}, which gives the columns '
            f"{name} and {name}_event."
        ),
        r"[(\[][^,;]*[,;][^,;]*[)\]]": (
            f'Read the file with types={{"{name}": "interval"}}, which gives the columns {name}_left and {name}_right.'
        ),
    }
    for pattern, remedy in forms.items():
        if (found := cells.str.fullmatch(pattern)).any():
            return found, remedy
    is_date = cells.str.match(
        r"[0-9]{1,4}(?:[-/.][0-9]{1,2}[-/.]|[-/. ]?[A-Za-z]{3,9}[-/. ]?)[0-9]|[A-Za-z]{3,9} [0-9]+,? [0-9]"
    ) & ~cells.str.fullmatch(_DAYS.pattern)
    is_number = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").notna() | cells.str.fullmatch(_DAYS.pattern)
    has_dates = is_date.sum() > is_number.sum()
    is_word = column.notna() & ~(is_date if has_dates else is_number)
    if is_word.any():
        return is_word, (
            f"The other cells are {'whole dates' if has_dates else 'numbers'}. "
            * bool((is_date | is_number).any())
            + f'Correct those cells or, if they mean that there is no value, read the file with na_values=["'
            f'{cells[is_word].iloc[0]}"]. A censored row needs the time at which it was last seen.'
        )
    kind = "date" if has_dates else "number"
    return column.notna(), f'Convert it, or read the file with hz.read_table and types={{"{name}": "{kind}"}}.'
