"""The two services, put together from their parts: the daemon, and the recorder on its own."""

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

from .acquisition.instrument import SOFTWARE_VERSION
from .acquisition.journal import Journal
from .acquisition.sequencer import Sequencer
from .config.bench import Bench, read_bench
from .config.plan import Plan, check_fit
from .config.toml import read_toml
from .config.validation import validate
from .control.server import ControlServer
from .errors import RequestError
from .mirror.server import MirrorProcess
from .os_text import plan_name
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
StrPath = str | os.PathLike[str]

_OWN_RECORDER = "inproc://recorder"
_STATUS_INTERVAL_S = 1.0


def serve(config: StrPath) -> None:
    """Run the daemon until SIGTERM or Ctrl-C. Call it on the main thread.

    Parameters
    ----------
    config
        The bench file.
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
    """Run a recorder until SIGTERM or Ctrl-C. Call it on the main thread.

    Parameters
    ----------
    address
        Where to listen for daemons.
    data_dir
        The folder that runs are written into.
    key, allowed_keys
        This recorder's ``.key_secret`` file and the daemons' ``.key`` files. A non-local address needs both.
    """
    address, allowed = addresses.resolve(address, Path()), list(allowed_keys)
    addresses.require_keys(address, bool(key and allowed), "pass --key and --allow")
    if allowed and not key:
        raise RequestError("--allow needs --key, the recorder's own .key_secret file")
    with stop_on_signals() as stop, Network.with_key_files(key, allowed) as network:
        recorder = Recorder(network, address, network.own(closing(DataFolder(Path(data_dir)))))
        log.info("recorder_started", address=address, data_dir=os.fspath(data_dir))
        supervise([recorder], stop, lambda: time.sleep(0.05))


def _boot_plan(bench: Bench, folder: Path, journal: Journal) -> Plan | None:
    """One that cannot be used is refused, unless that would keep another plan from resuming."""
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
    plan = validate(Plan, {"name": plan_name(path)} | read_toml(path), path)
    try:
        check_fit(plan, bench)
    except RequestError as error:
        raise RequestError(f"{path}: {error}") from None
    return plan


class _Daemon:
    """The parts that have threads, and the main thread's work: control and telemetry."""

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
        self.components: list[Component] = [self._sequencer, sender, *recorders]  # upstream stops first
        if settings.mirror:
            self._control.mirror_process = MirrorProcess(settings, folder, self.telemetry.event)
            self.components.append(self._control.mirror_process)

        self._alarms: dict[str, str] = {}
        self._damage: str | None = None
        self._exposures: deque[tuple[float, int]] = deque([(time.monotonic(), 0)], maxlen=10)
        self.telemetry.event("daemon_started", bench=bench.name, control=control_address, data_dir=str(data.path))
        self._begin(boot_plan)

    def _begin(self, boot_plan: Plan | None) -> None:
        if self._journal.job:
            self.telemetry.event("run_resumed", run=self._journal.job.name)
        elif boot_plan:
            self._control.commands.start(boot_plan, secrets.token_hex(8))

    def summary(self) -> str:
        return summarize(Status.from_message(self._control.status()))

    def poll(self) -> None:
        if self._socket.poll(50):
            peer, *envelope, request = self._socket.recv_multipart()
            self._socket.send_multipart([peer, *envelope[:2], self._control.answer(request, peer)])
        self._sequencer.tracker.holds.maintain()
        self._check_store()
        self._announce_alarms()
        self.telemetry.publish_news()
        now = time.monotonic()
        if now - self._exposures[-1][0] >= _STATUS_INTERVAL_S:
            (since, before), count = self._exposures[0], self._sequencer.exposures
            self._exposures.append((now, count))
            self._control.rate_hz = (count - before) / (now - since)
            self.telemetry.publish_status(self._control.status())
            self._journal.catch_up()

    def _check_store(self) -> None:
        # This thread must not wait for a disk. The logbook's looks for a missing folder every second.
        if not self._journal.is_loaded and not self._data.problem and self._journal.load():
            self._begin(_boot_plan(self._bench, self._folder, self._journal))
        if (damage := self._sender.damage) and damage != self._damage:
            self._damage = damage
            self._journal.raise_alarm("damage", f"{damage}; the plan went on in a new part: see `corsair verify`")

    def _announce_alarms(self) -> None:
        before, self._alarms = self._alarms, self._control.alarms()
        for name, text in self._alarms.items():
            if before.get(name) != text:
                self.telemetry.event("alarm", "warning", alarm=name, text=text)
        for name in before.keys() - self._alarms.keys():
            self.telemetry.event("alarm_cleared", alarm=name)
