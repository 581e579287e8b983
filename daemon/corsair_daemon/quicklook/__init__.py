"""Quick-looks: small runs that are made on board from the stored frames, so that a thin link can carry some science.

`maker` decides when one is due and writes it, `grouping` chooses which frames are averaged, and `averaging` does that.
"""
