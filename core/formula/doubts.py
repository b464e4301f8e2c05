"""Columns that a formula can use, but probably not as their author meant."""

import re
import unicodedata
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.errors import DataError, ReadingWarning, listing, warn
from hazardry.core.formula.expressions import Expression
from hazardry.core.formula.parsing import Formula
from hazardry.core.formula.words import PERHAPS_MISSING, spelt_as_in, unpadded
from hazardry.core.limits import MAX_GROUPS
from hazardry.core.tables import is_categorical

_EVENT = re.compile(r"(1:)?(dead|died|death|deceased|event|failed|failure|relapsed?|progressed|recurred|yes|true)")
_UNKNOWN = re.compile(
    r".*\b(unknown|missing|n/a|not (known|available|applicable|reported|recorded))\b.*|-[0-9]+|9+|9+[78]|88+|77+"
)
_NINES = [float(f"{'9' * count}{end}") for count in range(1, 7) for end in ("9", "9.9", "9.99", "98", "97")]
_NUMERIC_CODES = [-9.0, 888.0, 8888.0, *_NINES, *(-code for code in _NINES)]
_CENSORING = re.compile(r"(^|[\W_])(cnsr|cens|censor|censored|censoring|alive)([\W_0-9]|$)", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[$€£]? ?[-+]?[0-9][0-9.,]* ?(%|[^\W\d]+(?:/[^\W\d]+)?|[$€£]|)")


def which_is_the_event(status: Expression, levels: list[Any]) -> str:
    """How to turn a status into an event. A value is suggested only if its own word says so."""
    named = [level for level in levels if _EVENT.fullmatch(str(level).casefold())]
    blank = '"VALUE"' if isinstance(levels[0], str) else "VALUE"
    example = f'"{named[0]}"' if len(named) == 1 else blank
    return f"Its values are {listing(levels)}: say which is the event, as in Surv(..., {status.text} == {example})."


def review(formula: Formula, frame: pd.DataFrame) -> None:
    """Warn of each doubtful use of a column in the rows to be analysed, and refuse what would be misread."""
    for expression in (*formula.arguments, *formula.options.values(), *formula.factors.values(), *formula.strata):
        for name, by_order, literal in expression.comparisons:
            _check_comparison(expression, frame[name], by_order, literal)
    has_status = formula.outcome in ("Surv", "Competing")
    times = formula.arguments[:-1] if has_status else formula.arguments
    clocks = [frame[name] for name in dict.fromkeys(name for time in times for name in time.columns)]
    doubts = [check(column) for column in clocks for check in (_dates_as_digits, _placeholder_dates)]
    if has_status:
        status = formula.arguments[-1]
        mentioned = [value for part in (status, *formula.options.values()) for value in part.literals]
        if formula.outcome == "Competing" or status.literals:
            doubts += [
                check(frame[name], mentioned)
                for name in status.columns
                for check in (_misspelt_status, _unknown_status)
            ]
        if formula.outcome == "Surv" and status.columns == [status.name]:
            doubts.append(_named_for_censoring(status))
    for factor in formula.factors.values():
        if factor.columns == [factor.name]:
            doubts += [check(frame[factor.name], factor) for check in (_amounts_as_labels, _code_as_level)]
    for amount in (*times, *formula.factors.values()):
        if not amount.comparisons and not re.fullmatch(r"(C|factor)\(.*|I\((`[^`]*`|[\w. ]*)\)", amount.text):
            doubts += [_code_as_amount(frame[name]) for name in amount.columns]
    for doubt in filter(None, dict.fromkeys(doubts)):
        warn(ReadingWarning, doubt)


def check_group_count(formula: Formula, frame: pd.DataFrame) -> None:
    """Refuse terms that would give nearly every subject a curve of their own."""
    if len(frame) <= MAX_GROUPS or not formula.factors:
        return
    values = {factor.name: factor.evaluate(frame) for factor in formula.factors.values()}
    if all(isinstance(value, pd.Series) for value in values.values()):
        count = len(pd.DataFrame({name: np.asarray(value) for name, value in values.items()}).drop_duplicates())
        if count > max(MAX_GROUPS, len(frame) / 10):
            raise DataError(
                f"Too many groups: {count:,} from {listing(list(values))}, where the limit is {MAX_GROUPS:,} unless "
                "they average 10 rows. Is that an identifier or a measurement? Write ~ 1, or use a regression."
            )


def _in_formula(column: pd.Series) -> str:
    return str(column.name) if str(column.name).isidentifier() else f"`{column.name}`"


def _check_comparison(expression: Expression, column: pd.Series, by_order: bool, literal: Any) -> None:
    """Text is compared by its spelling, which need not be the order of the levels. And F need not mean false."""
    levels = column.cat.remove_unused_categories().cat.categories.tolist() if is_categorical(column) else []
    if by_order and isinstance(literal, str) and levels != sorted(levels, key=str):
        raise DataError(
            f"{expression.text!r} would compare the levels of {column.name!r} alphabetically, and not in their order, "
            f"{listing(levels, 10)}. List those that you mean, as in {column.name} in {levels[-2:]}."
        )
    if literal in ("f", "F") and column.dtype.kind in "iuf":
        raise DataError(
            f"{expression.text!r} compares the numbers in column {column.name!r} with {literal!r}. Write the number "
            "that stands for it."
        )


def _misspelt_status(column: pd.Series, mentioned: list[Any]) -> str | None:
    def letters(text: str) -> str:
        return re.sub(r"</?[a-z]+>|[^\w+<>=-]|_", "", unicodedata.normalize("NFKC", text).casefold())

    counts = column.value_counts() if is_categorical(column) else pd.Series()
    named = {spelt_as_in(column, value) for value in mentioned if isinstance(value, str)}
    pairs = [
        (a, b)
        for a in counts.index[counts > 0]
        if isinstance(a, str) and a not in named
        for b in sorted(named & set(counts.index))
    ]
    doubt = None
    for other, level in pairs:
        advice = f"The status {column.name!r} holds both {level!r} and {other!r}, and the formula names only the first."
        advice += f" Correct the cells or name both, as in {column.name} in [...] or {column.name} not in [...]."
        if letters(other) == letters(level) != "" and not re.search("[0-9]", other):
            raise DataError(advice)
        is_alike = (
            other.isalpha()
            and abs(len(other) - len(level)) < 2
            and SequenceMatcher(None, letters(other), letters(level)).ratio() >= 0.75
        )
        has_remark = re.search(rf"(?<!\w){re.escape(level)}(?!\w)", other, re.IGNORECASE) is not None
        if (
            (is_alike or has_remark) and counts[other] <= max(1, counts[level] / 10) and len(counts) > 2
        ):  # slips are rare
            doubt = advice
    return doubt


def _unknown_status(column: pd.Series, mentioned: list[Any]) -> str | None:
    def word(value: Any) -> str:
        return value.strip().casefold() if isinstance(value, str) else f"{abs(value):g}"

    if column.dtype.kind in "mM":
        return None
    levels, said = pd.unique(np.asarray(unpadded(column))).tolist(), set(map(word, mentioned))
    if not isinstance(levels[0], str) and (len(levels) > 6 or {7, 8} <= set(levels)):  # a measurement or a count
        return None
    unknown = [
        level
        for level in levels
        if word(level) not in said
        and (
            word(level) in PERHAPS_MISSING
            or _UNKNOWN.fullmatch(word(level) if isinstance(level, str) else f"{level:g}")
        )
    ]
    if len(levels) == 2:  # beside one other value, these are the ordinary words for no event
        unknown = [level for level in unknown if level != -1 and word(level) not in ("none", "nil", "-")]
    if not unknown:
        return None
    return (
        f"The status {column.name!r} holds {listing(unknown)}, which looks like a code for a missing value, but those "
        f"rows ({unpadded(column).isin(unknown).sum():,}) count as known. Make them missing, as by reading the file "
        f'with na_values=["{unknown[0] if isinstance(unknown[0], str) else format(unknown[0], "g")}"], or mention the '
        f"value in the formula, as in {_in_formula(column)} not in [...]."
    )


def _named_for_censoring(status: Expression) -> str | None:
    if not _CENSORING.search(status.name) or re.search(r"(^|[\W_])(not|non|un)[\W_]", status.name, re.IGNORECASE):
        return None
    return (
        f"1 in {status.name!r} is taken as an event, but the name suggests that it means censored. If so, write "
        f"Surv(..., {status.text} == 0); if not, write {status.text} == 1."
    )


def _dates_as_digits(column: pd.Series) -> str | None:
    values = unpadded(column.dropna().head(1000))
    if values.dtype.kind not in "if" or values.empty or not values.between(1_000_000, 31_129_999).all():
        return None
    digits = values.map("{:08.0f}".format)
    for form in ("%Y%m%d", "%d%m%Y", "%m%d%Y"):
        if pd.to_datetime(digits, format=form, errors="coerce").dt.year.between(1900, 2099).mean() > 0.8:
            return (
                f"{column.name!r} looks like dates, such as {digits.iloc[0]}, but is used as numbers, whose "
                f'differences are not days. Read the file with types={{"{column.name}": "{form}"}}.'
            )
    return None


def _placeholder_dates(column: pd.Series) -> str | None:
    if column.dtype.kind != "M" or (late := column[column.dt.year > 2200]).empty:
        return None
    day = f"{late.iloc[0]:%Y-%m-%d}"
    return (
        f"{column.name!r} holds the date {day}, which probably stands for none, but counts as a real one. Put in the "
        f'day on which the subject was last seen, or read the file with na_values=["{day}"].'
    )


def _code_as_amount(column: pd.Series) -> str | None:
    """Values such as 999 or -99 that lie far from all the others."""
    values = unpadded(column).to_numpy()
    values = values[np.isfinite(values)] if values.dtype.kind in "if" else np.zeros(0)
    if not len(values) or not np.isin([values.min(), values.max()], _NUMERIC_CODES).any():
        return None
    is_code = np.isin(values, _NUMERIC_CODES)
    others = values[~is_code]
    if len(others) < 3:
        return None
    low, high = others.min(), others.max()
    is_code &= (np.abs(values) > 1.5 * max(-low, high)) | ((values < 0) & (low >= 0))
    if not is_code.any():
        return None
    code = f"{values[is_code][0]:.10g}"
    return (
        f"{column.name!r} holds {code}, which looks like a code for a missing value, as its other values run from "
        f"{low:g} to {high:g}. But those rows ({is_code.sum():,}) count as known. Make them missing, as by reading the "
        f'file with na_values=["{code}"] for that column, or write I({_in_formula(column)}) if the value is real.'
    )


def _code_as_level(column: pd.Series, factor: Expression) -> str | None:
    levels = column.cat.categories.tolist() if is_categorical(column) else []
    codes = [level for level in levels if str(level).casefold() in PERHAPS_MISSING and not str(level)[:1].isalpha()]
    if not codes or any("+" in str(level) for level in levels):
        return None
    return (
        f"{factor.name!r} has the level {codes[0]!r}, which looks like a code for a missing value. If it is one, read "
        f'the file with na_values=["{codes[0]}"]; if not, write C({factor.text}).'
    )


def _amounts_as_labels(column: pd.Series, factor: Expression) -> str | None:
    levels = column.cat.categories if is_categorical(column) else []
    units = [match[1] for level in levels if (match := _WITH_UNIT.fullmatch(str(level))) and not str(level).isdigit()]
    if len(units) <= max(5, 0.7 * len(levels)) or len(set(units)) > 1 or not isinstance(levels[0], str):
        return None
    return (
        f"{factor.name!r} holds amounts as text, such as {levels[0]!r}, so each of its {len(levels)} values is a level "
        f"of its own. Convert it to numbers, or write C({factor.text}) if each value is a category."
    )
