"""Every tuned number of the daemon and the mirror, with its meaning and its origin.

"Chosen" means that the value is a judgement and was not fitted to measurements. The drills in ``tools/benchmarks`` have
run with these values, on emulated devices and links only. None of them changes a stored pixel or angle. A name ends in
its unit: ``_S`` for seconds, ``_MS`` for milliseconds. Constants of a protocol or file format stand with that format,
and the defaults of a bench file stand in `config.bench`.
"""


# --- Bench files, plans and commands ---

LONGEST_NAME = 200
"""The most characters in the name of a bench, plan or run, and in the reason for a hold. Chosen."""

MAX_STEP_TABLES = 1_000
"""The most ``[[steps]]`` tables in a plan. Chosen; the whole plan is rewritten with a run's metadata at every commit.
"""

MAX_LISTED_ANGLES = 40_000
"""The most angles that a plan may list. Chosen; so many fit into one control message of 1 MiB."""

MAX_FRAMES = 10**8
"""The most frames in one pass through a plan, and the most passes. Chosen."""

DEFAULT_STATES = 8
"""The number of frames in half a turn of a turning plate, unless a plan gives another. It equals the number of states
of the default stepped cycle, which are 22.5° apart.
"""

FEWEST_STATES = 5
"""The fewest frames in half a turn of a turning plate. Derived: the signal has a mean and two harmonics, at 2θ and 4θ,
which makes five unknowns.
"""

MAX_CYCLE_STATES = 1_000
"""The most plate angles that a ``modulate`` step may list. Chosen."""

LONGEST_EXPOSURE_S = 3600
"""The longest exposure that a plan may ask for. Chosen."""

FIXED_ANGLE_TOLERANCE_DEG = 1e-6
"""How far a plan's angle for a fixed element may be from the bench's. Chosen to allow for rounding only."""

MOST_FAULTS_REPORTED = 5
"""The most mistakes that one refusal of a file or command lists. Chosen."""

MOST_QUEUED_PLANS = 100
"""The most plans that may wait in the queue. Chosen; all of them are rewritten with the journal."""

LONGEST_HOLD_S = 366 * 86_400
"""The longest time for which a hold may be set. Chosen to be a year."""

LONGEST_EVERY_S = 366 * 86_400
"""The longest ``every_s`` of a step. Chosen to be a year."""

LATEST_UTC = 253_402_300_800
"""The latest time at which a hold may lapse, in seconds since 1970. Derived: Python's dates end with the year 9999."""

LARGEST_POINTING = 1_296_000
"""The largest size of a number in the pointing of a plan that is sent. Derived: a whole turn, in arcseconds."""

REMEMBERED_COMMANDS = 1024
"""How many commands are remembered by their id, so that one that is sent again acts once. Chosen."""

CLIENT_RESEND_S = 1.0
"""How long a client waits for a reply before it sends its request again. Chosen."""

CLIENT_POLL_S = 0.05
"""How often a client asks for the status while it waits for a plan or a motion. Chosen."""


# --- Sockets and threads ---

REDIAL_S = 2.0
"""How often a socket without a connection looks up its host and connects again. Chosen."""

CONNECT_TIMEOUT_S = 10.0
"""How long one of a host's addresses is tried before the next, and how long a failed handshake is reported. Chosen."""

SOCKET_POLL_MS = 50
"""The longest that a thread waits on a socket before it attends to its other work. Chosen."""

FIRST_RECONNECT_MS = 50
"""How long libzmq waits before its first attempt to reconnect. The wait then doubles. Chosen."""

LONGEST_RECONNECT_MS = 1_000
"""The longest that libzmq waits between attempts to reconnect. Chosen."""

SLOWEST_REFUSAL_S = 5.0
"""A peer refuses a key at once. A handshake that fails later than this has stalled instead. Chosen."""

HEARTBEAT_INTERVAL_MS = 5_000
"""How often ZeroMQ sends a heartbeat on a connection. Chosen."""

HEARTBEAT_TIMEOUT_MS = 30_000
"""How long a peer may be silent before its connection is closed. Chosen; it must exceed the time that one message takes
on the slowest link.
"""

STATUS_INTERVAL_S = 1.0
"""How often the status is published. Chosen."""

RATE_STATUSES = 10
"""The number of status intervals over which the frame rate is averaged. Chosen."""

IDLE_POLL_S = 0.05
"""How long a thread that only supervises or reports sleeps between two checks. Chosen."""

SUBSCRIBER_MESSAGE_BYTES = 1024
"""The largest message that a subscriber may send. Chosen to hold a CURVE handshake or a subscription."""

MOST_UNPUBLISHED_EVENTS = 1_000
"""The most events that wait to be published. Beyond it the oldest are dropped. Chosen."""

IMAGE_QUEUE = 2
"""The most images that wait for one subscriber. Chosen to be few, so that none is stale on arrival."""

VIEW_INTERVAL_S, VIEW_BYTES_PER_S = 0.08, 25e6
"""The least time between two frames for the live view, and the most pixel data that it is sent. Chosen."""

RECENT_EVENTS = 50
"""How many past events a new subscriber can ask for. Chosen."""

SYSTEMD_REPORT_S = 1.0
"""How often systemd is sent the status line and the watchdog's signal. Chosen."""

SYSTEMD_EXTENSION_S = 30.0
"""How much more time a service asks systemd for at once, while it starts or stops. Chosen."""

FIRST_START_WAIT_S = 10.0
"""The wait after the second failed start in a row. It doubles with each further failure. Chosen."""

LONGEST_START_WAIT_S = 120.0
"""The longest wait after a failed start. Chosen."""

LONGEST_STATUS_LINE = 900
"""The most characters in the line that ``systemctl status`` shows. Derived: systemd drops a message of over 4096 bytes,
and a character takes up to 4.
"""


# --- The store and the logbook ---

DISK_THREADS = 24
"""How many files are synced at once. Chosen to cover the 23 arrays of a run."""

MTIME_STEP_NS = 2 * 10**9
"""How far the modification time of a finished file is advanced. Derived: rsync compares times in whole seconds, and FAT
stores only even ones.
"""

COLUMN_CHUNK_FRAMES = 4096
"""The number of frames in one file of a column. Chosen. This and the next three are written into each run's metadata. A
run whose two copies of that metadata differ is judged against today's values, so changing them weakens the repair of
older runs.
"""

SHARD_BYTES = 128 * 2**20
"""The uncompressed size that a shard of frames aims at. Chosen, because some readers load a whole shard at once."""

SHARD_FRAMES = (8, 1024)
"""The fewest and the most frames in a shard, whatever their size. Chosen."""

COMPRESSION_LEVEL = 5
"""Blosc's level of compression, from 0 to 9. It is the default of numcodecs."""

EARLY_WRITEBACK_BYTES = 2**20
"""How many bytes of pixels gather before the kernel is asked to start writing them, ahead of the commit. Chosen."""

LOGBOOK_BURST = 60
"""How many events on one subject are written at once, before the rate is limited. Chosen."""

LOGBOOK_REFILL_S = 10.0
"""After a burst, one event on that subject is written in this time, which makes 8,640 a day. Chosen."""

LOGBOOK_WAITING_LINES = 5_000
"""The most lines that wait in memory for the disk. Beyond it the oldest are dropped and counted. Chosen."""

LOGBOOK_FILE_BYTES = 4 * 2**20
"""The size at which the logbook begins a new file. Chosen."""

LOGBOOK_WRITE_S = 1.0
"""How often waiting lines are written and synced, and so how much a power cut can lose. Chosen."""

LOGBOOK_STALL_S = 30.0
"""How long one write may take before the ``logbook`` alarm is raised. Chosen."""

LOGBOOK_LAST_WRITE_S = 3.0
"""How long a stopping daemon waits for the logbook's last write. Chosen."""

HOUSEKEEPING_S = 10.0
"""How often housekeeping values are entered in the logbook during a plan. Chosen."""

IDLE_HOUSEKEEPING_S = 60.0
"""How often housekeeping values are entered in the logbook while there is no plan. Chosen."""

MOST_LOGGED_NAMES = 32
"""How many names other programs may log values under at one time. Chosen, since the status carries them all."""

LOGGED_NAME_S = 600.0
"""How long a name must have been unused before it gives way to a new one. Chosen."""

LARGEST_LOGGED = 1e30
"""The largest magnitude of a logged value. Chosen to hold any reading, and to overflow no sum of squares."""

LOG_BURST, LOG_INTERVAL_S = 600, 1.0
"""How many values of one name are accepted at once, and the time for each further one. Chosen."""

LONGEST_NOTE = 1_000
"""The most characters in a note. Chosen."""

NOTE_BURST, NOTE_INTERVAL_S = 60, 10.0
"""How many notes are accepted at once, and the time for each further one. Chosen."""


# --- Recording ---

FRAME_OVERHEAD_BYTES = 1024
"""The memory that a buffered frame is taken to need beyond its pixels. Chosen as a generous estimate."""

FRAME_PIECE_BYTES = 2**16
"""The size of the pieces in which pixels cross TCP. Chosen: one takes 1.6 s at 320 kbit/s, so heartbeats and replies
keep coming.
"""

SEND_WINDOW_GROW_S = 2.5
"""The send window grows when a piece is reported received within this time. Chosen to exceed `RECORDER_REPORT_S`."""

SEND_WINDOW_SHRINK_S = 5.0
"""The send window shrinks when a piece is reported received later than this. Chosen."""

SENDER_POLL_S = 0.5
"""How often the sender asks the recorder what is stored. Chosen."""

SENDER_BATCH_MS = 20
"""How long frames gather before they are sent, which is cheaper than waking the thread for each. Chosen."""

COMMITS_PER_BUFFER = 3
"""The sender asks for a commit at least this many times for each buffer's worth of frames, so that acquisition seldom
finds the buffer full. Chosen.
"""

RECORDER_SILENCE_S = 10.0
"""How long the recorder may be silent before the ``recorder`` alarm is raised. Chosen."""

RECORDER_STALL_S = 30.0
"""How long the recorder may answer without taking anything new before the ``recorder`` alarm is raised. An unanswered
``open`` is also repeated after this time. Chosen.
"""

MOST_RECORDER_SESSIONS = 8
"""The most plans that one recorder keeps open. Beyond it the oldest session is dropped, and its sender opens another.
Chosen.
"""

RECORDER_REPORT_S = 2.0
"""How often the recorder reports unasked while pixels arrive, because on a slow link the sender's polls wait behind its
frames. Chosen.
"""

RECORDER_HEARTBEAT_TIMEOUT_MS = 3_600_000
"""How long a sender may be silent before the recorder closes its connection. Release 0.1.0 sends each frame as one
message, during which no heartbeat passes. Chosen: 128 MiB take 56 minutes at 320 kbit/s.
"""

RECORDER_COMMIT_S = 0.5
"""How often the recorder commits whole cycles without being asked. Chosen."""

LONGEST_DAMAGE_TEXT = 600
"""The most characters that describe the damage found in a plan's runs. The text is part of every reply. Chosen."""


# --- Acquisition ---

FIRST_DEVICE_RETRY_S = 0.1
"""How long after a fault the devices are first reopened. The wait doubles with each further fault. Chosen."""

LONGEST_DEVICE_RETRY_S = 10.0
"""The longest wait before the devices are reopened. Chosen."""

SEQUENCER_POLL_S = 0.1
"""The longest that an idle sequencer sleeps if nothing wakes it. Chosen."""

INTERRUPTION_S = 1.0
"""A wait for the recorder within a cycle flags the next frame as interrupted if it is longer than this. Chosen."""

DRAIN_S = 15.0
"""How long a stopping daemon waits for the recorder before it writes the buffered frames to the spool. Chosen."""

FINISH_EXPOSURE_S = 5.0
"""A stopping daemon finishes an exposure that has no more than this time left. Chosen."""

PROMPT_READING_S = 3.0
"""The least time in which a person is assumed to read a prompt and set a dial. Chosen."""

MOST_PROMPTED_PEERS = 256
"""For how many connections the prompt that each was last shown is remembered. Chosen."""

EXPOSING_SHARE_FRAMES = 64
"""The number of frames over which the share of time spent exposing is averaged. Chosen."""

MOST_HOLDS = 32
"""The most holds that may be set at once. Chosen."""

COUNTDOWN_SAVE_S = 60.0
"""How often the time left of a hold, or until a step with ``every_s`` is due, is saved in the journal. Chosen."""

CLOCK_STEP_S = 2.0
"""The system clock is taken to have stepped when it departs from the uptime by more than this. Chosen."""

JOURNAL_WRITE_TIMEOUT_S = 5.0
"""How long a command waits for the journal to reach the disk. Chosen to be less than a client's default timeout."""

JOURNAL_HISTORY = 16
"""How many ended runs, and how many ids of ``run`` and ``extend`` commands, the journal keeps. Chosen."""

MOST_NAMED_RUNS = 3
"""The most unfinished runs that the alarm for a lost journal names. Chosen."""


# --- The preview, and the alarms about the light ---

PREVIEW_PERIOD_S = 0.05
"""The least time from one frame of the preview to the next. Chosen, as no subscriber gets more."""

PREVIEW_END_POLLS = 40
"""How often a client that has ended a preview asks whether the daemon has left that state, at most. Chosen."""

OUTLIER_SHARE = 0.001
"""The share of a frame's pixels that may be hot or hit by cosmic rays. So many may saturate without an alarm, are
passed over in the search for an exposure, and are no sign of light. Chosen.
"""

AUTO_TARGET, AUTO_TOLERANCE = 0.7, 0.04
"""The search for an exposure ends when the brightest pixels are this near to this share of saturation. Chosen."""

AUTO_GROWTH = 100
"""The most that the search lengthens the exposure at once. Chosen: a signal of 1 % of the range is well measured."""

AUTO_SHORTEST_S, AUTO_LONGEST_S, AUTO_FRAMES = 1e-6, 60.0, 12
"""The bounds on the search's exposures, within the detector's own, and on its number of frames. Chosen."""

UNSATURATED_FRAMES = 64
"""The saturation alarm clears after so many good frames of its light, or after all of a shorter step. Chosen."""

UNLIT_FRAMES = 3
"""The fewest frames in a row without light that raise the alarm, unless their step is shorter. Chosen."""

DARK_FRAMES, DARK_EXPOSURES, SAMPLED_PIXELS = 8, 16, 2**16
"""Frames are compared with the last so many darks, kept for so many exposure times, in so many pixels. Chosen."""

FAINTEST_LAMP_SD, FAINTEST_SKY_SD = 3.0, 0.2
"""The mean signal, in units of a dark pixel's noise, below which there is no light. Chosen: the first, for the lamp and
the disc, leaves room for a drifting bias and stray light, and the second for a faint corona.
"""

LIGHT_SIGNIFICANCE_SD = 5
"""The mean signal must exceed those bounds by so many of its standard errors. Chosen."""

CLIP_SD, SPOT_PIXELS = 20, 12
"""A pixel's signal is clipped at this multiple of its noise. More than so many pixels there are a spot of light, and
not a cosmic ray. Chosen.
"""

LEAST_NOISE_COUNTS, LEAST_NOISE_SHARE = 0.5, 0.001
"""The least noise that is assumed of a camera's pixel, and of a power meter as a share of its reading. Chosen."""

CROSSED_TRANSMISSION = 0.1
"""Optics that would ideally pass less than this may be crossed. Chosen to allow for angles that are wrong by 9°."""

LEAST_RETARDANCE_DEG, RETARDANCE_STEP_DEG = 45, 5
"""A plate on a stage is taken to be at least this far from a whole wave, on a grid of this step. Derived: between
crossed polarisers such a plate passes up to 0.146, which is more than `CROSSED_TRANSMISSION`.
"""


# --- The mirror: on board ---

MOST_UNFINISHED_ANSWERS = 256
"""The most answers that the server keeps while they have been fetched only in part. Chosen."""

MOST_BUCKETS = 10_000
"""The most buckets into which a client may have the listing divided. Chosen; it suffices for 10⁸ runs."""

MOST_NAMED_ON_GROUND = 16
"""The most runs on the ground that a status lists by name. Chosen, since a status may cross a thin link each second."""


# --- Quick-looks ---

QUICKLOOK_POLL_S = 1.0
"""How often the runs are looked at for an interval that is complete. It is how often the recorder commits."""

QUICKLOOK_CLOCK_STEP_S = 1.0
"""The clock has stepped if it gains or loses this much on the monotonic one between two cycles. Chosen."""

QUICKLOOK_SAME_ANGLE_DEG = 1.0
"""Cycles are averaged only if their read-backs are this near to those of the first. Chosen: such a spread weakens the
modulation by less than 0.1 %."""

QUICKLOOK_REPEATS = 2
"""Like cycles are averaged into so many consecutive repeats. Two are the fewest that show the darks' noise, and a
disturbance at the modulation's own frequency. With one, a swinging gondola left the stated errors unchanged."""

QUICKLOOK_STACK_FRAMES = 12
QUICKLOOK_RAY_SD, QUICKLOOK_RAY_SHARPNESS = 5.5, 3.0
"""Cosmic rays are sought in stacks of at most so many frames. A ray exceeds the mean of the others by so many standard
deviations, and the excess of the columns beside it by this factor. All three are the analysis's values."""


# --- Child processes: sharing, and making quick-looks ---

CHILD_NICENESS = 10
"""How far the priority of a child process is lowered. It is the default of the ``nice`` command."""

FIRST_CHILD_RESTART_S = 0.1
"""The wait before a child is started again. It doubles while that keeps failing. Chosen."""

LONGEST_CHILD_RESTART_S = 60.0
"""The longest wait before a child is started again. Chosen."""

CHILD_HEALTHY_S = 10.0
"""A child that has run for this long counts as having started well. Chosen."""

CHILD_STOP_S = 2.0
"""How long a stopping daemon waits for a child to end. Chosen."""

CHILD_REPORT_S = 1.0
"""How often a child reports to the daemon. Chosen."""

CHILD_SILENCE_S = 30.0
"""A child that has not reported for this long has hung. Chosen, to let it start on a small, busy computer."""


# --- The mirror: on the ground ---

SLOWEST_KBIT_S = 1.0
"""The lowest rate that may be set. Chosen: the smallest piece then takes 5 s, well within the heartbeat's timeout."""

LINK_SILENCE_S = 5.0
"""How long the server may be silent before the link is reported to be down. Chosen."""

LINK_RATE_WINDOW_S = 10.0
"""The time over which the reported rate of the link is averaged. Chosen."""

MIRROR_STATUS_S = 0.05
"""How often the mirror's status is passed on, and the pause before it connects again. Chosen."""

RUNS_AT_ONCE = 6
"""How many runs are copied at once. Later runs use the link only while earlier ones wait for an answer. Chosen."""

MOST_STRETCHES = 500
"""The most stretches of runs, held and not held in turn, that the ground reports. They fit into one request."""

ROOM_TO_RESUME_BYTES = 16 * 2**20
"""Once the ground's disk has been full, fetching goes on only when this much is free. Chosen."""

LOGBOOK_FILES_AT_ONCE = 2
"""How many files of the logbook are copied at once. Chosen."""

LISTING_POLL_S = 1.0
"""How often the server is asked what has changed, on a fast link. Chosen."""

BYTES_BETWEEN_POLLS = 30_000
"""On a slow link, this much is copied between two such questions. Chosen so that they take about 1 % of the link."""

FIRST_COPY_RETRY_S = 5.0
"""The wait before a run that could not be copied is tried again. It doubles with each failure. Chosen."""

LONGEST_COPY_RETRY_S = 600.0
"""The longest wait before such a run is tried again. Chosen."""

MOST_NAMED_FRAMES = 10
"""The most damaged frames that the report on one run lists by number. Chosen."""

LISTING_ENTRY_BYTES = 40
"""The expected compressed size of one entry of the listing. A guess; too low a value costs only a round trip."""

MISSING_FILE_GRACE_S = 10.0
"""How long a file must be missing on board to count as damage, and not as part of a run that is being moved away.
Chosen.
"""

MIRROR_COMMIT_S = 1.0
"""How often the copy of a run is committed while frames arrive. Chosen."""

PIECES_PER_BATCH = 8
"""The least number of pieces that one batch of frames should fill. Chosen."""

TEMPLATE_BYTES = 4096
"""The expected compressed size of a run's metadata. A guess; too low a value costs only a round trip."""

SLOT_BYTES = 60
"""The expected compressed size of one frame's columns and index entry. A guess; too low a value costs only a round
trip.
"""

CHANNEL_POLL_S = 0.05
"""The longest that the mirror's socket thread sleeps. Chosen."""

MOST_UNWRITTEN_BYTES = 16 * 2**20
"""The most bytes of one download that may wait in memory for the disk. Chosen."""

LOGBOOK_TAIL_BYTES = 2**16
"""How much of the end of a logbook file is searched for its last whole line. Chosen."""

SMALLEST_PIECE_BYTES = 512
"""The smallest piece that the mirror asks for, however slow the link. Chosen; headers add about a fifth to it."""

MOST_PIECES_IN_FLIGHT = 64
"""The most pieces that have been asked for and have not yet arrived. Chosen."""

PIECE_S = 0.15
"""The time for which one piece should occupy the link, and so delay a command. Chosen."""

QUEUE_DELAY_S = 0.5
"""How much the round trip may exceed the quickest one before the window shrinks, unless half a round trip is more.
Chosen.
"""

CATCH_UP_S = 0.15
"""How much unused time of the link may be made up for. Chosen to cover a late timer, but not a pause."""

SMALLEST_WINDOW_BYTES = 2 * SMALLEST_PIECE_BYTES
"""The least to which the window of bytes in flight shrinks. Chosen."""

FIRST_WINDOW_BYTES = 8 * SMALLEST_PIECE_BYTES
"""The window of bytes in flight with which a connection begins. Chosen."""
