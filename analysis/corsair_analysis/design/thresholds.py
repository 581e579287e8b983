"""The tuned numbers of experimental design.

None is derived. They are choices that affect how efficient a design is, and never the fit that is made from its
readings. tools/benchmarks/closed_loop.py measures the errors and the coverage that they give together.
"""

import math

MAX_STATES = 1000
"""The most states in one design. It keeps them a small part of the candidates, and bounds the time of ordering them."""

CANDIDATES = 5000
"""The number of random states from which a design is chosen. The time of a design grows in proportion."""

SCENARIOS = 12
"""The number of plausible benches, drawn from the prior or a posterior, over which a state's benefit is summed."""

PRIOR_SPREAD = 0.8
"""How far such a bench lies from the centre of a flat prior, at most, in logits. This is the prior's middle 38 %."""

RANDOM_DESIGNS = 15
"""The number of random designs whose median variance is the reference for each parameter."""

VARIANCE_POWER = 4
"""A design minimises the sum of this power of the variance ratios, so that the worst parameters count most."""

RANDOM_EVERY = 8
"""One state in this many is random. Optimal states cluster, and would hide a wrong model from the residuals."""

LEAST_SEPARATION = math.radians(6)
"""For the same reason, two chosen states differ by this much in some angle, where the bench leaves room."""

FIRST_ROUND_SPARE = 4
"""The first round of a closed loop has this many states more than free parameters, to leave degrees of freedom."""

TRUSTED_FIRST_ROUNDS = 2
"""A closed loop does not stop at its goal with fewer than this many times the states of its first round.

A fit with few degrees of freedom knows its noise poorly, and may look precise by luck.
"""
