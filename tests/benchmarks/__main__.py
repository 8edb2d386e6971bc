"""python -m tests.benchmarks NAME... measures speed and memory, as ratios within one run."""

import sys
from importlib import import_module
from pathlib import Path

NAMES = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py") if path.stem != "tools")

if __name__ == "__main__":
    if not sys.argv[1:] or set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"Name one or more of: {' '.join(NAMES)}")
    for name in sys.argv[1:]:
        import_module(f"tests.benchmarks.{name}").main()
