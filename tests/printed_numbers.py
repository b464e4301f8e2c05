"""Comparing the output that a page shows with what its examples print.

With the same seed on a like processor, the two are the same. Elsewhere a chain takes another course, so each number's
Monte Carlo error is then measured, from runs with other seeds. A number that no seed moves must match as it is printed.
"""

import re
from decimal import Decimal

import numpy as np
from scipy import stats

from monte_carlo import Z

N_RUNS = 8
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
_BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def shown_output(text):
    """For each block of Python on a page, the `text` block that follows it, which is empty if there is none."""
    return dict(_BLOCK.findall(text))


def with_seed(code, seed):
    return re.sub(r"\brandom_seed=(\d+)", lambda match: f"random_seed={int(match[1]) + 1000 * seed}", code)


def differences(shown, printed, print_again):
    """What is wrong with a list of outputs. `print_again(seed)` gives the list for another seed."""
    if reworded := [
        f"{old}is now\n{new}" for old, new in zip(shown, printed, strict=True) if _words(old) != _words(new)
    ]:
        return reworded
    written = _NUMBER.findall("\n".join(shown))
    values, first = _values(shown), _values(printed)
    last_digit = np.array([1.001 * 10.0 ** Decimal(number).as_tuple().exponent * ("." in number) for number in written])
    if (np.abs(values - first) <= last_digit).all():
        return []
    runs = np.array([first, *(_values(print_again(seed)) for seed in range(1, N_RUNS))])
    mean, error = runs.mean(axis=0), runs.std(axis=0, ddof=1) * np.sqrt(1 + 1 / N_RUNS)
    allowed = stats.t.isf(stats.norm.sf(Z), N_RUNS - 1) * error + last_digit + 1e-12 * np.abs(mean)
    wrong = np.flatnonzero(np.abs(values - mean) > allowed)
    return [f"{written[k]} is now {mean[k]:.6g}, with a Monte Carlo error of {error[k]:.2g}" for k in wrong]


def _values(outputs):
    return np.array(_NUMBER.findall("\n".join(outputs)), dtype=float)


def _words(output):
    """Spaces are left out, since they pad numbers."""
    return "".join(_NUMBER.sub("#", output).split())
