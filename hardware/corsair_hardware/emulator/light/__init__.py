"""The physical model of the light that reaches the emulated detector. `illumination.py` gives the equations."""
