"""Expecting the package's warnings by name."""

import contextlib
import warnings

import hazardry as hz


@contextlib.contextmanager
def warns_exactly(expected, tolerated=()):
    """Fail unless the block raises each of the `expected` warnings, and no other but the `tolerated`.

    It yields the set of names, which is filled when the block ends. Other packages' warnings keep their filters.
    """
    names = set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hz.HazardryWarning)
        yield names
    ours = [warning for warning in caught if issubclass(warning.category, hz.HazardryWarning)]
    names.update(warning.category.__name__ for warning in ours)
    assert set(expected) <= names <= {*expected, *tolerated}, (
        f"expected {sorted(expected)}, got {sorted(names)}: {[str(warning.message) for warning in ours]}"
    )
