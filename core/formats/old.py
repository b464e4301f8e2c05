"""What only the files of formats 1 to 3 need. A fit from one answers as it did when it was saved."""

from dataclasses import dataclass
from typing import Any

from hazardry.core.archive import migration, record
from hazardry.core.formats.conventions import Conventions
from hazardry.core.formula.design import Design
from hazardry.core.formula.expressions import Expression
from hazardry.core.formula.parsing import Formula

_ONLY_CHOICES = {"s": {"scale": '"raw"'}, "tv": {"clock": '"events"'}}


@record("conventions_3")
@dataclass(frozen=True)
class UpToFormat3(Conventions):
    """Each row stands alone, and `s()` and `tv()` have what was then their only form."""

    joins_spells = allows_for_no_events = False

    def parse(self, formula: str) -> Formula:
        parsed = super().parse(formula)
        for special in parsed.specials:
            defaults = {name: Expression(text) for name, text in _ONLY_CHOICES.get(special.kind, {}).items()}
            special.options = defaults | special.options
        return parsed


class _DesignOfFormat1(Design):
    def _stand_in(self, number: int, level: Any) -> str:
        """A level whose name starts with "__" had no column."""
        return f"__{number}" if str(level).startswith("__") else str(number)


@record("conventions_1")
@dataclass(frozen=True)
class Format1(UpToFormat3):
    """Besides, a spline's knots stay in the order given."""

    design = _DesignOfFormat1

    def parse(self, formula: str) -> Formula:
        parsed = super().parse(formula)
        for factor in parsed.factors.values():
            factor.sorts_knots = False
        return parsed


@migration("data", "own_rows")
def _with_conventions(fields: dict[str, Any]) -> dict[str, Any]:
    """Formats 2 and 3 had flags, and a flag that a file lacks is true."""
    is_first, is_old = fields.pop("format_1", True), fields.pop("format_3", True)
    return {"conventions": Format1() if is_first else UpToFormat3() if is_old else Conventions()} | fields
