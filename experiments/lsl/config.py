"""Which LSL configuration is in force. liblsl reads it once, on first use, and children inherit it."""

import os
from pathlib import Path

from paradigm.errors import InputError

VARIABLE = "LSLAPICFG"
LOOPBACK = Path(__file__).with_name("loopback.cfg")


def confine_to_loopback() -> None:
    os.environ[VARIABLE] = str(LOOPBACK)


def follow_lab_configuration() -> None:
    """liblsl would fall back to multicast, with no more than a log line, if the named file were missing."""
    named = os.environ.get(VARIABLE)
    if named and not Path(named).is_file():
        raise InputError(f"{VARIABLE} names {named}, which does not exist. Correct it, or unset it.")
