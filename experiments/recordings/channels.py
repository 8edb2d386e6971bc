"""Making sense of the channel labels, types and units that amplifiers declare."""

import logging
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from experiments.recordings.shapes import Montage
from paradigm import limits
from paradigm.errors import InputError

log = logging.getLogger(__name__)

PLAUSIBLE = (0.1, 2000.0)  # microvolts of standard deviation
_FASTEST = 50_000
_NOT_EEG = re.compile(
    r"photo|diode|trig|^sti[ m\d]|^status$|^marker|counter|battery|timestamp|^acc|gyro|eog|ecg|ekg|emg",
    re.IGNORECASE,
)
_MICROVOLTS = {"v": 1e6, "volt": 1e6, "mv": 1e3, "millivolt": 1e3, "nv": 1e-3, "nanovolt": 1e-3}
_MICROVOLTS |= dict.fromkeys(("uv", "µv", "μv", "muv", "microvolt"), 1.0)


def describe_channels(labels: Sequence[str], types: Sequence[str], rate: float, source: object) -> Montage:
    """Give every channel a name of its own, and tell the EEG from the rest."""
    limits.require_at_most(len(labels), limits.CHANNELS, "channels", source)
    if not 0 < rate <= _FASTEST:
        raise InputError(
            f"{source} has a sampling rate of {rate:g} Hz. It must be regular, and {_FASTEST:,} at most."
        )
    names: list[str] = []
    for number, label in enumerate(labels):
        name = " ".join(label.split()) or f"ch{number}"
        while name.lower() in map(str.lower, names):
            name = f"{name}-{number}"
        names.append(name)
    named_other = np.array([bool(_NOT_EEG.search(name)) for name in names])
    typed_other = np.array([kind.lower() not in ("eeg", "") for kind in types])
    # Some drivers type their EEG as AUX, so types count only where some channel is left as EEG.
    other = named_other if (named_other | typed_other).all() else named_other | typed_other
    return Montage(rate=rate, channels=tuple(names), auxiliary=tuple(np.array(names)[other].tolist()))


def microvolts_per(unit: str) -> float | None:
    """None for a unit that is not a voltage. Some streams give a power of ten, such as -6."""
    plain = unit.strip().lower()
    if re.fullmatch(r"-?\d{1,2}", plain):
        return 10.0 ** (int(plain) + 6)
    return _MICROVOLTS.get(plain.removesuffix("s"))


def scales_for(montage: Montage, units: Sequence[str], override: str | None) -> NDArray[np.float32]:
    """What turns each EEG channel into microvolts. With no unit, microvolts are assumed."""
    if override is not None and microvolts_per(override) is None:
        raise InputError(f"stream.unit = '{override}' is not a voltage. Use V, mV, uV or nV.")
    scales = [microvolts_per(override or unit) or 1.0 for unit in units]
    return np.where([name in montage.auxiliary for name in montage.channels], 1.0, scales).astype(np.float32)


def amplitude_problem(spread: float) -> str | None:
    if PLAUSIBLE[0] <= spread <= PLAUSIBLE[1] or not spread > 0:
        return None
    return (
        f"The EEG's amplitude of {spread:.3g} µV is implausible, so its unit is probably declared wrongly. "
        "Speller decisions do not depend on the unit."
    )
