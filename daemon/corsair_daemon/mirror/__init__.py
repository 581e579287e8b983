"""The mirror, which keeps a copy of a data folder on another computer. See docs/how-to/mirror.md.

`server` runs beside the original ("on board"), and `client` beside the copy ("on the ground").
"""
