"""The effect of a new cluster, given that one of its subjects has survived to some time.

A draw gives a new cluster one effect from the population. Survivors tend to have the lower ones. So each draw gets
`N_NODES` effects, evenly spread about that one, and keeps one of them with a chance in proportion to the survival that
it gives. The mean of the curves is then S(t) / S(given) of the population, and their band is still that of one cluster.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hazardry.core.data import SurvivalData
from hazardry.core.results.covariate_paths import Who, answer_rows, for_each_spell, spell_rows, with_rows
from hazardry.core.results.pieces import VALUES_AT_ONCE
from hazardry.core.results.spells import alike
from hazardry.core.results.uncertainty import Draws, Uncertainty
from hazardry.core.rows import N_NODES, NODE
from hazardry.samplers.numeric.keyed import keyed_uniforms


def with_likely_effects(
    data: SurvivalData[Any], who: Who, reaching: Callable[[Who], Uncertainty | None], seed: int, n_draws: int
) -> Who:
    """The subjects, with the `NODE` that each draw keeps. `reaching` gives the chance of surviving so long."""
    rows = answer_rows(who)
    first, place = alike(rows) if who is spell_rows(who) else (np.arange(len(rows.x)),) * 2
    nodes, new = np.zeros((len(first), n_draws), dtype=np.int8), np.flatnonzero(data.is_in_new_cluster(rows)[first])
    level = keyed_uniforms(seed, np.arange(n_draws), 0, 1)[:, :, None]
    for some in np.array_split(new, min(len(new), 1 + len(new) * N_NODES * n_draws // VALUES_AT_ONCE)):
        copies = who.take(np.repeat(first[some], N_NODES))
        each = for_each_spell(copies, np.tile(np.arange(N_NODES, dtype=np.int8), len(some))[:, None])
        if (chances := reaching(with_rows(copies, spell_rows(copies).having(NODE, each)))) is None:
            return who
        draws = chances.whole()
        assert isinstance(draws, Draws)
        total = np.cumsum(draws.values.reshape(n_draws, len(some), N_NODES), axis=2)
        nodes[some] = (total < level * total[..., -1:]).sum(axis=2).T
    return with_rows(who, spell_rows(who).having(NODE, for_each_spell(who, nodes[place])))
