"""Sizes past which input is refused at once. Each is well above any real use."""

from paradigm.errors import InputError

LAYOUT_SIDE = 20
GROUPS = 8
FLASHES_A_TRIAL = 5_000
TRIALS = 10_000
TABLE_ROWS = 2_000_000
CHANNELS = 1_024
FEATURES = 4_096
NESTING = 20
SETTINGS_BYTES = 1_000_000
TEXT_BYTES = 200_000_000


def require_at_most(count: int, limit: int, what: str, source: object) -> None:
    if count > limit:
        raise InputError(f"{source} has {count:,} {what}; the limit is {limit:,}.")
