"""The bundled protocols, found by name."""

from pathlib import Path


def bundled() -> dict[str, Path]:
    """Each bundled protocol's name and file."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
