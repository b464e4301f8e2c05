"""`BorrowingData`: a study's rows, with historical ones that enter the likelihood and are none of its subjects."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from hazardry.core.archive import record
from hazardry.core.borrowing import drift  # noqa: F401  (it makes its kind of term known)
from hazardry.core.borrowing.priors import CommensuratePrior, Historical
from hazardry.core.data import SurvivalData, prepare
from hazardry.core.errors import DataError
from hazardry.core.formula.design import plain_name
from hazardry.core.formula.expressions import Expression
from hazardry.core.formula.kinds import DRIFT
from hazardry.core.formula.parsing import Formula, Special, parse_formula
from hazardry.core.formula.ranges import Ranges
from hazardry.core.formula.shorthand import spelt_out
from hazardry.core.formula.specials import Reader
from hazardry.core.outcomes import Competing
from hazardry.core.outcomes.transition import Transition
from hazardry.core.subjects.schema import column_named
from hazardry.core.tables import as_frame, find_column, is_categorical, select_columns, with_column

HISTORICAL, _WEIGHTS = "(historical)", "(joined weights)"


@dataclass(eq=False, repr=False, kw_only=True)
class _Joined(SurvivalData[Any]):
    borrow: Historical

    def _parsed(self) -> Formula:
        parsed = super()._parsed()
        if isinstance(self.borrow, CommensuratePrior):
            options = {name: Expression(repr(getattr(self.borrow, name))) for name in ("weight", "narrow", "wide")}
            parsed.specials.append(Special(DRIFT, DRIFT, [column_named(HISTORICAL)], options))
        return parsed

    @property
    def own_weights(self) -> np.ndarray:
        return np.bincount(self.row_of, self.row_weights * (self.frame[HISTORICAL] == 0), len(self.weights))


class _InTheStudy(Reader):
    """Whoever is predicted for is not historical."""

    average = np.zeros(1)


@record("borrowing_data")
@dataclass(eq=False, repr=False, kw_only=True)
class BorrowingData(SurvivalData[Any]):
    """The merged rows are those of both sources. `frame`, `row_of` and `subjects` are the study's alone."""

    borrow: Historical

    def __post_init__(self) -> None:
        own, past = self.frame, self.borrow.historical
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        weights = np.append(self.row_weights, self.borrow._power * past.get(self.weights_column, np.ones(len(past))))
        frame = _joined(own, past).assign(**{_WEIGHTS: weights})
        given |= {"frame": frame, "weights_column": _WEIGHTS, "kept_apart": HISTORICAL}
        self._whole = _Joined(**given)
        vars(self).update({name: value for name, value in vars(self._whole).items() if name not in given})
        self.row_of = self.row_of[: len(own)]
        self.readers = self.readers | ({DRIFT: _InTheStudy()} if DRIFT in self.readers else {})
        covariates = [name for name in self._schema.covariates if name != HISTORICAL]
        self._schema = replace(self._schema, covariates=covariates, weights_column=self.weights_column)
        once = self.spell_weights * (self.own_weights > 0)
        self.x_mean = once @ self.x / once.sum()
        self.ranges = Ranges(frame[[name for name in self._ranged if name != HISTORICAL]])

    @property
    def whole(self) -> SurvivalData[Any]:
        return self._whole

    @property
    def own_weights(self) -> np.ndarray:
        return np.bincount(self.row_of, self.row_weights, len(self.weights))

    @property
    def counts(self) -> tuple[int, int]:
        return int(self.own_weights.sum()), int(self.own_weights @ self.outcome.is_event)

    @property
    def foreign_levels(self) -> list[str]:
        """Those that only historical rows have, of the factors in which the study has several."""
        design, found = self.design, []
        for key in filter(design.levels, dict.fromkeys(key for parts in design.parts for key in parts)):
            if len(own := set(design.factor_values(key, self.frame))) > 1:
                name = plain_name(design.factor(key).name)
                found += [f"{name} = {level}" for k, level in enumerate(design.levels(key)) if k not in own]
        return found

    @property
    def sets_history_apart(self) -> bool:
        """Whether a term can absorb the hazard of historical rows, as their own clusters or a single arm's can."""
        clusters = self.cluster_codes(self.fitted_rows).values()
        if self.foreign_levels or any(np.setdiff1d(codes, codes[self.row_of]).size for codes in clusters):
            return True
        is_past, x = 1.0 * (self.own_weights == 0), self.x - self.x.mean(axis=0)
        x = np.column_stack([np.ones(len(x)), x / np.maximum(np.ptp(x, axis=0), 1e-300)])
        return np.allclose(x @ np.linalg.lstsq(x, is_past)[0], is_past, atol=1e-6)

    def __repr__(self) -> str:
        return f"{super().__repr__()}, borrowing from {self.borrow!r}"


def prepare_study(formula: str, data: Any, borrow: Any, **options: Any) -> SurvivalData[Any]:
    """`prepare`, with any `borrow=`. The two sources are checked together, so the study may have a single arm."""
    if not isinstance(borrow, Historical | None):
        raise DataError(f"borrow must be a hz.PowerPrior or a hz.CommensuratePrior, not a {type(borrow).__name__}.")
    if borrow is None or borrow._power == 0:
        return prepare(formula, data, **options)
    source, weights = with_column(as_frame(data), options.pop("weights"), "weights")
    named = [name for name in (options["id"], options.get("cluster"), weights) if isinstance(name, str)]
    parsed = parse_formula(formula := spelt_out(formula, [str(name) for name in source], named))
    modifiers = options.get("modifiers")
    needed = [*parsed.left_columns, *parsed.right_columns, *named, *(modifiers.columns if modifiers else [])]
    own, past = select_columns(source, needed), borrow.historical
    identifiers = [options["id"]] if options["id"] else []
    identifiers = parsed.options["id"].columns if "id" in parsed.options else identifiers
    defaults = {name: np.arange(len(past)) for name in identifiers} | ({weights: 1} if weights else {})
    past = past.assign(**{k: v for k, v in defaults.items() if not find_column([str(name) for name in past], k)})
    past = select_columns(past, needed, "the historical table")
    past = past.assign(**{name: _other_labels(past[name], own[name]) for name in identifiers})
    past.index = pd.Index([f"{label} (historical)" for label in past.index])
    both = prepare(formula, _joined(own, past), weights=weights, kept_apart=HISTORICAL, **options)

    is_past = both.frame[HISTORICAL].to_numpy() == 1
    if is_past.all() or not is_past.any():
        raise DataError(f"No {'' if is_past.all() else 'historical '}row is left. Check weights and missing values.")
    frame = both.frame.drop(columns=HISTORICAL)
    study = frame[~is_past].set_axis(pd.Index(frame.index[~is_past].astype(own.index.dtype)))
    given = {field.name: getattr(both, field.name) for field in fields(both)}
    given |= {"frame": study, "kept_apart": None, "borrow": borrow._of(frame[is_past])}
    found = BorrowingData(**given)
    if len(alone := np.setdiff1d(found.group, found.group[found.row_of])):
        raise DataError(f"Only historical rows have {found.group_name(alone[0])}, so they tell nothing. Drop them.")
    if isinstance(found.outcome, Competing | Transition):
        _require_a_start(found)
    vars(found)["source"] = source
    return found


def _require_a_start(data: BorrowingData) -> None:
    """The states that subjects start in are those of the study's own, at the first move of either source."""
    is_there = Transition.of(data.outcome).at_first_move(data.group, data.follow_up)
    if not np.bincount(data.group, data.own_weights * is_there).all():
        raise DataError(
            "The first historical event comes when nobody in the study is at risk. With causes or states, leave out "
            "the historical follow-up from before the study's first entry."
        )


def _joined(own: pd.DataFrame, past: pd.DataFrame) -> pd.DataFrame:
    """The study's levels come first, to keep its reference level; but a single arm is compared with the others."""
    columns: dict[Any, Any] = {}
    for name in own:
        pair = [own[name], past[name]]
        if len({(is_categorical(one), one.dtype.kind in "mM") for one in pair}) > 1:
            raise DataError(
                f"{name!r} is of one type in the study and of another in the historical table. Make them alike."
            )
        if is_categorical(pair[0]):
            in_turn = pair[::-1] if len(pair[0].cat.categories) == 1 else pair
            levels = list(dict.fromkeys(level for one in in_turn for level in one.cat.categories))
            columns[name] = pd.Categorical([*pair[0], *pair[1]], levels)
        else:
            columns[name] = np.concatenate(pair)
    columns[HISTORICAL] = np.repeat([0, 1], [len(own), len(past)])
    return pd.DataFrame(columns, own.index.append(past.index))


def _other_labels(past: pd.Series, own: pd.Series) -> pd.Series:
    """Identifiers of the study's type that it does not use, since both sources may number their subjects from 1."""
    codes = pd.Series(pd.factorize(past, sort=True)[0], past.index).where(past.notna())
    if is_categorical(own):
        return codes.map("{:.0f} (historical)".format, na_action="ignore").astype("category")
    return codes + own.max() + 1


def require_whole_weights(data: SurvivalData[Any], who: str) -> None:
    """Refuse a fractional power, where the likelihood is no product over subjects."""
    if (data.weights % 1).any():
        raise DataError(
            f"{who} cannot count a part of a subject, so it takes no power between 0 and 1. Use hz.CommensuratePrior, "
            'hz.SplineCox, or hz.PartialLikelihoodCox with ties="breslow".'
        )
