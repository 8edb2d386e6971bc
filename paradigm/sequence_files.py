"""Sequence files: a CSV flash table with its JSON sidecar, and the export to MATLAB."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from paradigm.design import Design
from paradigm.errors import InputError
from paradigm.files.text import read_json, replacing, write_json, write_text
from paradigm.flash_table import FlashTable
from paradigm.layout import Layout
from paradigm.sections import require_format

FORMAT = 1


def versions(*packages: str) -> dict[str, str]:
    return {name: version(name) for name in ("flashplan", *packages)}


def write_sequences(path: str | Path, table: FlashTable, design: Design, seed: int | None) -> None:
    """Write `table` as CSV, and beside it a sidecar with all that is needed to make it again."""
    path = Path(path)
    write_text(path, table.to_frame().to_csv(index=False, lineterminator="\n"))
    sidecar = {
        "format": FORMAT,
        "protocol": design.model_dump(mode="json"),
        "seed": seed,
        "trials": len(table.spans()),
        "versions": versions("ortools", "numpy", "numba"),
    }
    write_json(path.with_suffix(".json"), sidecar)


def sidecar_protocol(path: Path) -> dict[str, Any] | None:
    """The protocol tables stored beside a sequence file, if there are any."""
    sidecar = path.with_suffix(".json")
    if not sidecar.is_file():
        return None
    content = read_json(sidecar)
    if "protocol" not in content:  # another program's, such as a BIDS description of columns
        return None
    require_format(content.get("format"), FORMAT, sidecar)
    if not isinstance(content["protocol"], dict):
        raise InputError(f"{sidecar} is damaged: 'protocol' should be an object. Pass --protocol.")
    return content["protocol"]


def write_matlab(path: str | Path, table: FlashTable, layout: Layout) -> None:
    """Write `stimuli` (cells by flashes), `sequence` (group from 1) and `trial` (from 1)."""
    from scipy.io import savemat

    table.require_fit(layout)
    arrays = {"stimuli": table.lit(layout).T, "sequence": table.group + 1, "trial": table.trial + 1}
    with replacing(Path(path)) as partial:
        doubles = {name: values.astype(np.float64) for name, values in arrays.items()}
        savemat(partial, doubles, appendmat=False, do_compression=True)
