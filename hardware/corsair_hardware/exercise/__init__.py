"""The check for the first day with real hardware: `corsair doctor --exercise`."""
