"""Scalp maps, for channels whose names say where they are."""

from collections.abc import Sequence

import mne
import numpy as np
from matplotlib.figure import Figure

from decoders.channels import plain_name
from experiments.report.parts import panels
from experiments.simulation.head import MONTAGE, positions

_LEAST_CHANNELS = 3
_ACROSS = 6


def scalp_maps(
    maps: np.ndarray, channels: Sequence[str], titles: Sequence[str], unit: str | None
) -> Figure | None:
    """`maps` is (maps, channels). With a `unit` they share one scale. None if too few positions are known."""
    placed = {
        plain_name(name): index for index, name in enumerate(channels) if plain_name(name) in positions()
    }
    if len(placed) < _LEAST_CHANNELS:
        return None
    maps = np.nan_to_num(maps[:, list(placed.values())])
    across = min(len(maps), _ACROSS)
    figure, axes = panels(across, -(-len(maps) // across), height=2.0)
    with mne.use_log_level("error"):
        info = mne.create_info(list(placed), 100, "eeg").set_montage(MONTAGE, match_case=False)
        for ax, values, title in zip(axes, maps, titles, strict=False):
            top = float(np.abs(maps if unit else values).max()) or 1.0
            image, _ = mne.viz.plot_topomap(
                values, info, axes=ax, vlim=(-top, top), cmap="RdBu_r", contours=0, show=False
            )
            ax.set_title(title)
    for ax in axes[len(maps) :]:
        ax.set_visible(False)
    if unit:
        figure.colorbar(image, ax=axes, label=unit, shrink=0.8)
    return figure
