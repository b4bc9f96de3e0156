"""Measurements of accuracy, speed and memory. Run one with ``python -m benchmarks.NAME``."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[1]
#: The reference data, which are not part of the repository.
DATA = Path(os.environ.get("BANDWATCH_DATA", ROOT.parent / "shared" / "data"))
