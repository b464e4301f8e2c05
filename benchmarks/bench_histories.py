"""States seen at visits: the default fit of the cav data, and how its cost grows with the subjects."""

import time
from collections.abc import Iterator

import pandas as pd
from measure import Row

import hazardry as hz

MOVES = [
    "well -> mild",
    "mild -> well",
    "mild -> severe",
    "severe -> mild",
    "well -> dead",
    "mild -> dead",
    "severe -> dead",
]


def fitting(table: pd.DataFrame, **options: int) -> tuple[float, float]:
    """The seconds that a fit takes, and its least effective sample size."""
    start = time.perf_counter()
    model = hz.MultiStateCox('Panel(years, state, id=id, exact="dead") ~ 1', table, transitions=MOVES)
    fit = model.fit(random_seed=1, progressbar=False, **options)  # type: ignore[arg-type]
    return time.perf_counter() - start, fit.diagnostics()["ess_bulk"].min()


def visits() -> Iterator[Row]:
    cav = hz.datasets.cav()
    fitting(cav, draws=20, tune=20, chains=1)
    once, ess = fitting(cav)
    yield Row(f"cav at visits, default fit (least ESS {ess:,.0f})", once, "s")
    copies = pd.concat([cav.assign(id=cav["id"] * 10 + k) for k in range(10)], ignore_index=True)
    short = {"draws": 200, "chains": 2}
    yield Row(
        "ten times its subjects, 2 chains of 200",
        fitting(copies, **short)[0],
        "s",
        "cav, ten times",
        10 * fitting(cav, **short)[0],
    )


BENCHMARKS = [visits]
