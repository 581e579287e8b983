"""Every tuned number of the hardware package: timeouts, tolerances and retries, each with its meaning and origin.

None of them has been measured on a physical device. "Chosen" marks a matter of judgement, which has been tried only
against the emulator. Constants of a protocol and data of a device are in the codecs and drivers, and the made-up
behaviour of the emulated devices is in the emulator.
"""

import math

# ---- Waiting and retrying

TICK_S = 0.2
"""The longest real time between calls of a `tick` or `watch` callback. Chosen, so that `abort` feels immediate."""
FRAME_ATTEMPTS = 4
"""Tries at a frame in all. Chosen to outlast a camera on USB 2, of which two frames in three were reported lost."""
SHORTEST_SLEEP_S = 0.002
"""A fast clock adds up shorter sleeps, which the operating system would lengthen. Chosen."""
IDLE_S = 5.0
"""Real time without a reading of the simulated clock after which it counts as idleness, not computing. Chosen."""

# ---- Stages

TOLERANCE_DEG = 0.1
"""How far from its target a move may end by default. PnPQ allows a K10CR1 this, and an ELL14 homes to within it."""
MOVE_ATTEMPTS = 3
"""Tries at reaching a target in all. Chosen."""
FIRST_POLL_PAUSE_S, POLL_PAUSE_GROWTH, LONGEST_POLL_PAUSE_S = 0.002, 1.3, 1.0
"""An overdue motor is polled at pauses that grow by this factor between these bounds. Chosen, as homing is slow."""
STOP_TIMEOUT_S = 5.0
"""How long a motor may take to stop, beyond its braking time. Chosen."""
READ_AT_REST_TIMEOUT_S = 1.0
"""How long a motor that was not moved may take to report that it is at rest. Chosen."""
LARGEST_ANGLE = 1e9
"""The largest angle accepted, in radians. Chosen: a float still resolves about 1e-7 rad there."""
FIXED_ANGLE_TOLERANCE_DEG = 1e-6
"""How far a request may be from the angle of a fixed element. Chosen to allow for rounding alone."""

# ---- Exposures

SHUTTER_MARGIN_S = 0.002
"""The wait after an exposure before motors move, as a camera may start just after its trigger. Chosen."""
COLLECT_EARLY_FRACTION, COLLECT_EARLY_MAX_S = 0.02, 2.0
"""The last part of an exposure, in which the driver already waits for the frame so that it can notice an early one.
These are twice `EARLY_FRAME_FRACTION` and `EARLY_FRAME_MAX_S`."""
ABANDONED_READOUT_S = 3.0
"""The wait for the read-out of an exposure that could not be cut short. The same as `CAMERA_READOUT_TIMEOUT_S`."""

# ---- The rotating waveplate

READINGS_PER_EXPOSURE, SHORTEST_READING_INTERVAL_S = 16, 0.02
"""An exposure is divided into so many intervals by angle readings, none shorter than this. Chosen."""
LAST_READING_AGE_S = 0.05
"""The start of a frame is timed from an angle reading that is no older than this. Chosen."""
SETTLING_S = 0.1
"""How long the plate turns at full speed before the first frame. Chosen."""
PHASE_TOLERANCE, PHASE_TOLERANCE_OF_STEP = math.radians(1.5), 0.25
"""A frame may begin late by the smaller of this angle and this fraction of the angle between states. Chosen."""
DEAD_TIME_MARGIN_S, DEAD_TIME_MARGIN, EXPOSURE_MARGIN = 0.015, 0.25, 0.001
"""Slack in the frame period, so that a late frame is caught up with: a constant, a fraction of the measured dead time,
and a fraction of the exposure. Chosen."""
DEAD_TIME_SAMPLES = 9
"""The dead time is the median of so many of the latest. Chosen."""
UNEVEN_FRACTION, UNEVEN_FLOOR = 0.05, math.radians(0.05)
"""A frame is rejected if the plate gains or loses more than this fraction of its sweep, plus this angle. Chosen."""
PHASE_REJECTION_FACTOR = 2
"""A frame is rejected if its fitted angle is off by more than this multiple of that phase tolerance. Chosen."""
MOST_STEPS_AHEAD = 2
"""If the next state is more than so many steps ahead, the plate is moved there rather than waited for. Chosen."""
ARRIVAL_TIMEOUT_FACTOR, ARRIVAL_TIMEOUT_MARGIN_S = 2, 2.0
"""The plate must reach its state within this multiple of the expected time, plus this margin. Chosen."""
DELAYED_READING_FACTOR = 3
"""A reading whose round trip took over this multiple of the median is left out of the fit. Chosen."""
DIFFUSION_FRAMES = 16
"""The plate's wander between readings is estimated from so many of the latest frames. Chosen."""
RIPPLE_FACTOR = 2
"""Multiplies the error of interpolating between readings, since a ripple with about their spacing escapes them more
than a random walk would. Chosen; docs/validation.md compares stated and actual errors on the emulator."""

# ---- USB and serial links

USB_TIMEOUT_S = 2.0
"""How long one USB transfer may take. Chosen, as twice the default of pyusb."""
HALT_PROBE_MS = 100
"""The timeout of the transfer that is meant to fail on a halted endpoint. Chosen."""
FTDI_LATENCY_MS = {115200: 2, 9600: 8}
"""The latency timer of the serial chip, by baud rate. Chosen as about the time that one reply takes on the line."""
FTDI_PURGE_WAIT_S = 0.05
"""The wait before and after purging the serial chip, as in the APT protocol notes of motorThorLabsApt."""

# ---- APT and Elliptec stages

APT_REPLY_TIMEOUT_S = 2.0
"""How long a controller may take to answer a request. Chosen."""
APT_ENABLE_PAUSE_S = 0.2
"""Some controllers hang if they get a message sooner after being enabled. PnPQ pauses for as long."""
APT_COMPLETION_WAIT_S = 1.0
"""How long to wait for an overdue "move completed" message, which some units drop. Chosen."""
APT_HOMING_TIMEOUT_S = 120.0
"""How long homing may take. A turn takes 36 s, and PnPQ had to raise its own limit from 30 s to this."""
APT_MOVE_TIMEOUT_FACTOR, APT_MOVE_TIMEOUT_MARGIN_S = 2, 5.0
"""A move must end within this multiple of its computed time, plus this margin. Chosen."""
APT_SWITCH_WIDTH_DEG = 30
"""A limit switch that is closed further from home than this is stuck. Assumed: its true width is not known."""
APT_REZERO_COUNTS = 2**30
"""The position counter is zeroed at the next rest once it passes this. Chosen as half of its range."""
APT_TURNS_PER_MOVE = 21
"""A continuous rotation is a move by so many turns. Derived: the most that fit into a K10CR1's counter, which holds
43.7, from anywhere below `APT_REZERO_COUNTS`."""
APT_SLOWEST_DEG_S = 0.01
"""The lowest speed of steady rotation. Chosen."""
ELLIPTEC_REPLY_TIMEOUT_S = 2.0
"""How long a unit may take to answer, beyond the time of a full turn if it was told to move. Chosen."""
ELLIPTEC_LOWEST_PERCENT = 45
"""The lowest speed that is sent, in percent of the top speed. Chosen, as some units are said to stall below it."""

# ---- Cameras

CAMERA_COMMAND_TIMEOUT_S = 30.0
"""How long a command may take, however often the camera asks for more time. Chosen."""
CAMERA_BUSY_PAUSE_S = 0.05
"""The pause before a command is repeated to a busy camera. Chosen."""
LARGE_TRANSFER_BYTES, SMALL_TRANSFER_BYTES = 1 << 20, 1 << 16
"""The size of an image's USB transfers, and its size once the kernel has refused a buffer. Chosen: users of libusb
report the best throughput above 256 KiB."""
CAMERA_READOUT_TIMEOUT_S = 3.0
"""How long after its exposure a frame may arrive. Chosen."""
REARM_TRIALS_S = (0.0, 0.004, 0.008, 0.016, 0.032, 0.064, 0.128)
"""The delays from a frame to the next trigger that are tried in turn, until the camera obeys the trigger. Chosen."""
TRIAL_TIMEOUT_FACTOR = 2
"""A trial frame may take this multiple of the measured read-out time, plus the longest of those delays. Chosen."""
START_WAITS_S: tuple[float, ...] = (0.0, 0.04, 0.2, 1.0)
"""The waits from the start of acquisition to the first trigger that are tried in turn, one for each of the
`FRAME_ATTEMPTS`. Chosen: Basler's samples wait until the camera is ready, but no figure for that was found."""
REARM_AFTER_LOSS_S = 0.008
"""The least delay before a trigger, once a frame has failed to come. Chosen."""
EARLY_FRAME_FRACTION, EARLY_FRAME_MAX_S = 0.01, 1.0
"""A frame is stale if it comes before its exposure ends by more than the smaller of this fraction and time. Chosen."""
TEMPERATURE_INTERVAL_S = 10.0
"""How often the camera's temperature is read. Chosen."""
SATURATION_FRACTION = 0.99
"""Of full scale. Chosen below 1, as a 10- or 12-bit sensor never fills the low bits of Mono16."""
FEATURE_RELATIVE_TOLERANCE, FEATURE_ABSOLUTE_TOLERANCE = 1e-6, 1e-3
"""How far outside its limits a float feature may be set, as they may come from an inexact formula. Chosen."""

# ---- Power meters

METER_QUERY_ATTEMPTS = 2
"""Tries at a query in all, before the meter is reset. Chosen."""
METER_TIMEOUT_FACTOR = 2
"""A reading may take this multiple of its expected time, plus `USB_TIMEOUT_S`. Chosen."""
METER_POLL_S, METER_DRAIN_S = 0.5, 0.05
"""The timeout of each USB read while awaiting an answer, and while discarding an aborted one. Chosen."""
METER_TIMING_SAMPLES, METER_TIMING_S = (100, 1000), 0.2
"""The sampling interval is timed on the first of these counts whose reading lasts this long. Chosen."""
METER_LEAST_AVERAGING_S = 0.02
"""A meter whose reading those counts lengthen by less than this does not average. Chosen."""
METER_INTERVAL_TOLERANCE = 0.03
"""A timed sampling interval within this fraction of a usual one is taken to be that. Chosen."""
METER_EARLY_FRACTION = 0.05
"""An answer that comes sooner than its exposure by over this fraction shows a wrong sampling interval. Chosen."""

# ---- `corsair doctor`

ENOUGH_USBFS_MB = 16
"""A lower limit on the kernel's USB buffers is reported. This is the default of Linux."""
KEPT_BYTES, KEPT_TRANSFERS = 128, 50_000
"""The report keeps so many bytes of so many first, and last, transfers. Chosen to hold commands but not images."""
USED_TOLERANCE_FRACTION = 1 / 3
"""A stage that misses by more than this fraction of its tolerance is likely to stop a plan one day. Chosen."""
TIMING_EXPOSURES_S, METER_CHECK_EXPOSURE_S = (0.025, 1.0), 0.1
"""The exposures at which a detector is timed, and at which a power meter is read. Chosen."""
MOST_PIXELS = 250_000
"""Rows of a larger frame are skipped, to bound memory and time. Chosen."""
DARK_FRAMES = 8
"""The number of darks, and of readings of a power meter. Chosen."""
CLIPPED_FRACTION = 0.001
"""Darks are clipped if a larger fraction of their pixels reads 0. Chosen."""
LONGEST_CHECK_EXPOSURE_S, LONGEST_SERIES_S, MOST_SERIES_ROUNDS = 5.0, 120.0, 12
"""Bounds on one exposure of the linearity series, and on its duration and repeats. Chosen, to last a few minutes."""
FAINTEST_LEVEL, TARGET_LEVEL, SATURATED_LEVEL = 0.02, 0.8, 0.95
"""The lowest usable, the intended and the highest usable signal, as fractions of the camera's range. Chosen."""
SEARCH_START_S, SEARCH_ATTEMPTS, SEARCH_TOLERANCE = 0.001, 10, 0.05
"""The search for that exposure: its first guess, its most frames, and the relative change at which it ends. Chosen."""
SEARCH_SMALLEST_FACTOR, SEARCH_LARGEST_FACTOR = 0.25, 10
"""The search multiplies a saturated exposure by the first of these, and a faint one by at most the second. Chosen."""
SERIES_EXPOSURES = (0.05, 0.2, 0.4, 0.6, 0.8, 1.0)
"""The exposures of the linearity series, as fractions of the one that reaches `TARGET_LEVEL`. Chosen."""
PHOTON_NOISE_EXPOSURE = 0.3
"""Only exposures above this fraction of the longest give the gain, so that photon noise dominates. Chosen."""
MAX_NONLINEARITY, MAX_GAIN_ERROR, MAX_READ_NOISE_ERROR, MAX_CORRELATION = 0.005, 0.1, 0.2, 0.1
"""The relative errors that are reported, and the reported correlation of neighbouring pixels' noise. Chosen."""
MAX_NONLINEARITY_SD = 0.01
"""A non-linearity with a larger standard error says nothing useful. Chosen, as twice `MAX_NONLINEARITY`."""
READ_NOISE_FLOOR_COUNTS = 0.5
"""A smaller error of the read noise is never reported, as rounding to whole counts could cause it. Chosen."""
SIGNIFICANCE_SD = 4
"""A measured figure must also be out by so many of its standard errors. Chosen, to make false alarms rare."""
