"""Experimental design: choosing the states of a calibration, and deciding when it is precise enough."""
