"""The tables of a bench file that describe the devices and the emulated light, as validated, immutable models."""
