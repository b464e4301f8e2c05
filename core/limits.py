"""Sizes past which a request is refused at once, before anything large is allocated, or work is taken in parts."""

from hazardry.core.errors import DataError

MAX_ROWS = 10_000_000
MAX_TERMS = 1_000
MAX_GROUPS = 10_000
MAX_EVENT_TYPES = 1_000
MAX_CHAINS = 10_000
MAX_FORMULA_LENGTH = 20_000
MAX_FORMULA_DEPTH = 100
MAX_FILE_BYTES = 500 * 1024**2
MAX_CELLS = 50_000_000
MAX_ARRAY_BYTES = 2 * 1024**3
_CACHED_VALUES = 50_000


def check_count(what: str, count: float, limit: int, remedy: str) -> None:
    """Refuse more than `limit` of something."""
    if count > limit:
        raise DataError(f"Too many {what}: {count:,.0f}, where the limit is {limit:,}. {remedy}")


def check_memory(what: str, n_values: float, remedy: str) -> None:
    """Refuse an array of `n_values` doubles that would exceed `MAX_ARRAY_BYTES`."""
    if 8.0 * n_values > MAX_ARRAY_BYTES:
        raise DataError(
            f"{what} would take {8.0 * n_values / 1024**3:,.1f} GB of memory, where the limit is "
            f"{MAX_ARRAY_BYTES / 1024**3:.0f} GB. {remedy}"
        )


def cache_slices(n: int, values_each: int) -> list[slice]:
    """Cover `n` items, even none, with parts whose arrays stay in the processor's cache."""
    size = max(1, _CACHED_VALUES // max(values_each, 1))
    return [slice(start, start + size) for start in range(0, max(n, 1), size)]
