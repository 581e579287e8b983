"""A copy of a data folder on another machine: `answers.py` on board, `station.py` on the ground. See docs/mirror.md."""
