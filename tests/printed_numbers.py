"""Comparing the output that a page shows with what its examples print.

With the same seed on a like processor, the two are the same. Elsewhere a chain takes another course. `differences` then
measures each number's Monte Carlo error, from runs with other seeds, and `plain_differences` passes over such numbers.
"""

import re
from decimal import Decimal

import numpy as np
from scipy import stats

from monte_carlo import Z

N_RUNS = 8
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")


def plain_differences(shown, printed, rests_on_draws):
    """What is wrong with one output, as far as a single run on any processor can tell.

    Output that rests on draws must have the same lines. Their numbers, their order and their flags may be chance.
    """
    if rests_on_draws:
        is_same = _lines(shown) == _lines(printed)
    else:
        is_same = _words(shown) == _words(printed) and np.allclose(
            _values([printed]), _values([shown]), rtol=1e-5, atol=_last_digits([shown]) + 1e-12
        )
    return [] if is_same else [f"{shown}is now\n{printed}"]


def differences(shown, printed, print_again):
    """What is wrong with a list of outputs. `print_again(seed)` gives the list for another seed."""
    if reworded := [
        f"{old}is now\n{new}" for old, new in zip(shown, printed, strict=True) if _words(old) != _words(new)
    ]:
        return reworded
    written = _NUMBER.findall("\n".join(shown))
    values, first = _values(shown), _values(printed)
    last_digit = _last_digits(shown)
    if (np.abs(values - first) <= last_digit).all():
        return []
    runs = np.array([first, *(_values(print_again(seed)) for seed in range(1, N_RUNS))])
    mean, error = runs.mean(axis=0), runs.std(axis=0, ddof=1) * np.sqrt(1 + 1 / N_RUNS)
    allowed = stats.t.isf(stats.norm.sf(Z), N_RUNS - 1) * error + last_digit + 1e-12 * np.abs(mean)
    wrong = np.flatnonzero(np.abs(values - mean) > allowed)
    return [f"{written[k]} is now {mean[k]:.6g}, with a Monte Carlo error of {error[k]:.2g}" for k in wrong]


def _last_digits(outputs):
    """A unit in the last place of each number, or 0 for a count."""
    written = _NUMBER.findall("\n".join(outputs))
    return np.array([1.001 * 10.0 ** Decimal(number).as_tuple().exponent * ("." in number) for number in written])


def _values(outputs):
    return np.array(_NUMBER.findall("\n".join(outputs)), dtype=float)


def _lines(output):
    """The words of each line, without what chance may change. The tests expect warnings by name, and not here."""
    lines = re.sub("True|False", "?", output).splitlines()
    return sorted(_words(line) for line in lines if line and "warning" not in line.lower())


def _words(output):
    """Spaces are left out, since they pad numbers."""
    return "".join(_NUMBER.sub("#", output).split())
