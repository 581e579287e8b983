"""Importing this module lets a benchmark import the rigs in tests/support, which it shares with the tests."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
