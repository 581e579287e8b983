"""The entry points of the daemon and of the stand-alone recorder, which assemble each from its components."""

import os
import secrets
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import structlog
import zmq

from . import thresholds
from .acquisition.instrument import SOFTWARE_VERSION
from .acquisition.journal import Journal
from .acquisition.sequencer import Sequencer
from .config.bench import Bench, read_bench
from .config.plan import Plan, check_fit
from .config.toml import read_toml
from .config.validation import validate
from .control.server import ControlServer
from .errors import RequestError
from .mirror.server import mirror_process
from .os_text import StrPath, plan_name
from .quicklook.maker import quicklook_process
from .recording.recorder import Recorder
from .recording.sender import Sender
from .recording.spool import Spool
from .status import Status
from .store.data_folder import DataFolder, ExpectedFolder
from .store.logbook import Logbook
from .supervision import Component, stop_on_signals, supervise
from .systemd import summarize
from .telemetry import Telemetry
from .transport import addresses, keys
from .transport.sockets import Network

log = structlog.get_logger()

_OWN_RECORDER = "inproc://recorder"


def serve(config: StrPath) -> None:
    """Run the daemon until SIGTERM or Ctrl-C. Call it on the main thread.

    Parameters
    ----------
    config : path
        The bench file.

    Raises
    ------
    RequestError
        If the bench file, its keys or its boot plan cannot be used.
    DaemonError
        If another daemon has the data folder or an address, or if one of the daemon's threads crashes.

    See Also
    --------
    Client : Its example runs this function in another process, and gives it a plan.

    Examples
    --------
    The bench file is checked before any device is opened:

    >>> _ = Path("bench.toml").write_text("[deamon]")
    >>> serve("bench.toml")
    Traceback (most recent call last):
    corsair_daemon.errors.RequestError: bench.toml: deamon: unknown key, did you mean 'daemon'?...
    """
    with stop_on_signals() as stop:
        bench, folder = read_bench(Path(config)), Path(config).absolute().parent
        settings = bench.daemon
        key = folder / settings.key if settings.key else None
        with Network.with_key_files(key, (folder / name for name in settings.allowed_keys)) as network:
            daemon = _Daemon(bench, folder, network)
            supervise(daemon.components, stop, daemon.poll, daemon.summary)
            daemon.telemetry.event("daemon_stopped")


def record(
    address: str, data_dir: StrPath, *, key: StrPath | None = None, allowed_keys: Iterable[StrPath] = ()
) -> None:
    """Run a recorder, which stores the frames of daemons elsewhere, until SIGTERM or Ctrl-C.

    Call it on the main thread.

    Parameters
    ----------
    address : str
        Where to listen for daemons: ``ipc://PATH`` or ``tcp://HOST:PORT``.
    data_dir : path
        The folder that runs are written into.
    key : path, optional
        This recorder's ``.key_secret`` file.
    allowed_keys : iterable of paths, optional
        The ``.key`` files of the daemons that may connect.

    Examples
    --------
    An address that other computers can reach is refused unless both kinds of key are given:

    >>> record("tcp://*:5603", "data")
    Traceback (most recent call last):
    corsair_daemon.errors.RequestError: tcp://*:5603 is not a local address, so it needs CURVE keys...
    """
    address, allowed = addresses.resolve(address, Path()), list(allowed_keys)
    addresses.require_keys(address, bool(key and allowed), "pass --key and --allow")
    if allowed and not key:
        raise RequestError("--allow needs --key, the recorder's own .key_secret file")
    with stop_on_signals() as stop, Network.with_key_files(key, allowed) as network:
        recorder = Recorder(network, address, network.own(closing(DataFolder(Path(data_dir)))))
        log.info("recorder_started", address=address, data_dir=os.fspath(data_dir))
        supervise([recorder], stop, lambda: time.sleep(thresholds.IDLE_POLL_S))


def _boot_plan(bench: Bench, folder: Path, journal: Journal) -> Plan | None:
    """Read the plan that starts with the daemon, if the bench names one.

    A boot plan that cannot be used is an error. If the journal has a plan to resume, it only raises an alarm.
    """
    try:
        plan = _read_plan(folder / bench.daemon.boot_plan, bench) if bench.daemon.boot_plan else None
    except RequestError as error:
        if not journal.job:
            raise
        journal.raise_alarm("boot_plan", f"{error}; mend it, or the daemon will not start once it has no other plan")
        return None
    journal.dismiss("boot_plan")
    return plan


def _read_plan(path: Path, bench: Bench) -> Plan:
    """Read a plan file, and check that this bench can carry it out."""
    plan = validate(Plan, {"name": plan_name(path)} | read_toml(path), path)
    try:
        check_fit(plan, bench)
    except RequestError as error:
        raise RequestError(f"{path}: {error}") from None
    return plan


class _Daemon:
    """A whole daemon: the `components` that run in threads, and the control and telemetry of the main thread."""

    def __init__(self, bench: Bench, folder: Path, network: Network) -> None:
        settings = bench.daemon
        data = self._data = DataFolder(folder / settings.data_dir, ExpectedFolder(folder, settings.data_dir))
        network.own(closing(data))
        data.hold(".daemon.lock", f"another daemon is using {data.path}; stop it, or give this one another data_dir")
        about = {"bench": bench.name, "software_version": SOFTWARE_VERSION}
        self._journal = Journal(data.path / ".journal.json", data.is_there)
        self._bench, self._folder = bench, folder
        boot_plan = _boot_plan(bench, folder, self._journal) if self._journal.is_loaded else None
        logbook = network.own(Logbook(data.path, data.is_there, **about))
        control_address = addresses.resolve(settings.control, folder)
        self._socket = network.bind(zmq.ROUTER, control_address)
        self.telemetry = Telemetry(network, settings, folder, logbook)

        wake = threading.Event()
        recorder_address = addresses.resolve(settings.recorder, folder) if settings.recorder else _OWN_RECORDER
        recorders = [] if settings.recorder else [Recorder(network, recorder_address, data)]
        recorder_key = keys.read_public(folder / settings.recorder_key) if settings.recorder_key else None
        expected_folder = ExpectedFolder(folder, settings.recorder) if settings.recorder else None
        budget = round(settings.buffer_mb * 1e6)
        sender = self._sender = Sender(
            network, recorder_address, budget, wake.set, recorder_key, expected_folder, Spool(data)
        )
        self._sequencer = Sequencer(bench, folder, self._journal, sender, self.telemetry, wake)
        self._control = ControlServer(
            bench, self._journal, self._sequencer, sender, self.telemetry, logbook, data, wake
        )
        # They are stopped in this order, so that frames can still drain towards the recorder.
        self.components: list[Component] = [self._sequencer, sender, *recorders]
        if settings.mirror:
            self._control.children.append(mirror_process(settings, folder, self.telemetry.event))
        if settings.quicklook_s:
            self._control.children.append(quicklook_process(settings, folder, self.telemetry.event))
        self.components += self._control.children

        self._alarms: dict[str, str] = {}
        self._damage: str | None = None
        self._exposures: deque[tuple[float, int]] = deque([(time.monotonic(), 0)], maxlen=thresholds.RATE_STATUSES)
        self.telemetry.event("daemon_started", bench=bench.name, control=control_address, data_dir=str(data.path))
        self._begin(boot_plan)

    def _begin(self, boot_plan: Plan | None) -> None:
        """Announce the plan that the journal resumes, or else start the boot plan."""
        if self._journal.job:
            self.telemetry.event("run_resumed", run=self._journal.job.name)
        elif boot_plan:
            self._control.commands.start(boot_plan, secrets.token_hex(8))

    def summary(self) -> str:
        return summarize(Status.from_message(self._control.status()))

    def poll(self) -> None:
        """Do one round of the main thread's work: answer a request, end lapsed holds, and publish what is due."""
        if self._socket.poll(thresholds.SOCKET_POLL_MS):
            peer, *envelope, request = self._socket.recv_multipart()
            self._socket.send_multipart([peer, *envelope[:2], self._control.answer(request, peer)])
        self._sequencer.tracker.holds.maintain()
        self._sequencer.tracker.save_timers()
        self._check_store()
        self._announce_alarms()
        self.telemetry.publish_news()
        now = time.monotonic()
        if now - self._exposures[-1][0] >= thresholds.STATUS_INTERVAL_S:
            (since, before), count = self._exposures[0], self._sequencer.exposures
            self._exposures.append((now, count))
            self._control.rate_hz = (count - before) / (now - since)
            self.telemetry.publish_status(self._control.status())
            self._journal.catch_up()

    def _check_store(self) -> None:
        """Load the journal once a missing data folder is back, and raise an alarm for damage the recorder found."""
        # This thread must not wait for a disk. The logbook's thread checks for a missing folder every second.
        if not self._journal.is_loaded and not self._data.problem and self._journal.load():
            self._begin(_boot_plan(self._bench, self._folder, self._journal))
        if (damage := self._sender.damage) and damage != self._damage:
            self._damage = damage
            self._journal.raise_alarm("damage", f"{damage}; the plan went on in a new part: see `corsair verify`")

    def _announce_alarms(self) -> None:
        """Emit an event for each alarm that has appeared, changed or cleared since the last call."""
        before, self._alarms = self._alarms, self._control.alarms()
        for name, text in self._alarms.items():
            if before.get(name) != text:
                self.telemetry.event("alarm", "warning", alarm=name, text=text)
        for name in before.keys() - self._alarms.keys():
            self.telemetry.event("alarm_cleared", alarm=name)
