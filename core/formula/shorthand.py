"""What a formula's right side says of the whole table: `.` for all other columns, and columns that it takes away."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise

from hazardry.core.errors import DataError
from hazardry.core.formula.expressions import Token, tokenize
from hazardry.core.formula.parsing import parse_formula
from hazardry.core.tables import find_column


def spelt_out(formula: str, columns: list[str], taken: Collection[str]) -> str:
    """The formula with `.` replaced by every column that nothing else uses. `taken` are those that options name."""
    dots = [token for token in tokenize(formula) if token[:2] == ("symbol", ".")] if isinstance(formula, str) else []
    if not dots:
        return formula
    parsed = parse_formula(_replaced(formula, dots, "`.`"))
    grouping = [*parsed.strata, *(one for special in parsed.specials for one in special.expressions)]
    used = [*parsed.left_columns, *(column for one in grouping for column in one.columns), *taken]
    others = [name for name in columns if name not in {find_column(columns, one) for one in used}]
    if not others or "." in used:
        raise DataError(f"The . in {formula!r} stands for the table's other columns, as terms; here there are none.")
    for name in others:
        if re.fullmatch(r"unnamed column 1|Unnamed: 0", name) and f"`{name}`" not in formula:
            raise DataError(
                f"The . in {formula!r} would take {name!r} as a covariate, which is where row names are written. "
                f"Leave it out with . - `{name}`, or keep it with . + `{name}`."
            )
    return _replaced(formula, dots, f"({' + '.join(name if name.isidentifier() else f'`{name}`' for name in others)})")


def subtracted(formula: str, columns: list[str]) -> list[str]:
    """The names that the right side takes away without having added them. Each must be a column all the same."""
    tokens = tokenize(formula)
    right = tokens[[token.value for token in tokens].index("~") :]
    words = [token for token in right if token.kind in ("name", "quoted")]
    for first, second in pairwise(words):
        if "-" in (text := formula[first.start : second.end]) and text in columns and " " not in text:
            raise DataError(
                f"{text} in the formula means {first.value!r} less {second.value!r}. For the column of that name, "
                f"write it in backticks, as `{text}`; to subtract, put spaces around the sign."
            )
    mentions = Counter(word.value for word in words)
    return [
        token.value
        for sign, token, after in zip(right, right[1:], [*right[2:], None], strict=False)
        if sign[:2] == ("symbol", "-") and token in words and mentions[token.value] == 1
        if after is None or after[:2] != ("symbol", "(")
    ]


def _replaced(formula: str, tokens: list[Token], text: str) -> str:
    for token in reversed(tokens):
        formula = formula[: token.start] + text + formula[token.end :]
    return formula
