"""What an ERP decoder is shown of one trial."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Trial:
    """The flashes that select one symbol. The cued symbol is deliberately not here."""

    features: NDArray[np.float64]  # (flashes, channels, windows); NaN where the EEG was unusable
    lit: NDArray[np.bool_]  # (flashes, symbols); blanks have no column
    groups: NDArray[np.int64]  # (flashes,)

    def __len__(self) -> int:
        return len(self.groups)

    def first(self, flashes: int) -> "Trial":
        """The trial as it stood after its first `flashes` flashes."""
        return Trial(self.features[:flashes], self.lit[:flashes], self.groups[:flashes])
