"""Where things are in the window, in pixels from its middle, with y upwards."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Geometry:
    width: int
    height: int
    patch: str  # its corner

    @property
    def patch_size(self) -> int:
        return self.height // 24 * 2

    @property
    def patch_centre(self) -> tuple[float, float]:
        x, y = (self.width - self.patch_size) / 2, (self.height - self.patch_size) / 2
        return (-x if "left" in self.patch else x), (y if "top" in self.patch else -y)

    @property
    def text_size(self) -> tuple[int, int]:
        return self.width - 2 * self.patch_size, self.height // 14 * 2

    @property
    def text_centre(self) -> tuple[float, float]:
        return 0, (self.height - self.text_size[1]) / 2

    def cell_size(self, shape: tuple[int, int]) -> int:
        """Even, so that cells lie on whole pixels, and clear of the text and the patch."""
        room = min(
            (self.height - self.text_size[1]) / shape[0], self.text_size[0] / shape[1], self.height / 4
        )
        return int(0.98 * room) // 2 * 2

    def cell_centres(self, shape: tuple[int, int]) -> NDArray[np.float64]:
        row, column = np.indices(shape).reshape(2, -1)
        size = self.cell_size(shape)
        x, y = (column - (shape[1] - 1) / 2) * size, ((shape[0] - 1) / 2 - row) * size
        return np.column_stack([x, y - self.text_size[1] / 2])
