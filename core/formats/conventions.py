"""`Conventions`: the rules for reading rows that a saved fit must keep, even if a later release changes them."""

from dataclasses import dataclass

from hazardry.core.archive import record
from hazardry.core.formula.design import Design
from hazardry.core.formula.parsing import Formula, parse_formula


@record("conventions")
@dataclass(frozen=True)
class Conventions:
    """Today's. `core.formats.old` has those of earlier files."""

    design = Design
    joins_spells = True
    """Whether rows that only go on from each other count as one."""
    allows_for_no_events = True

    def parse(self, formula: str) -> Formula:
        return parse_formula(formula)
