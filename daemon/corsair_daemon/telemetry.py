"""Publishing status, events and images. No subscriber can slow the daemon; a slow one misses messages."""

import math
import time
from collections import deque
from pathlib import Path
from typing import Any, Literal

import numpy as np
import structlog
import zmq

from . import thresholds
from .config.bench import DaemonSettings
from .store.logbook import Logbook
from .transport import addresses, wire
from .transport.sockets import Network

log = structlog.get_logger()
Pixels = np.ndarray[Any, Any]


class Telemetry:
    """The daemon's publishing sockets.

    Any thread may call `event` and `show`. Only the thread that owns the sockets may call the `publish` methods.
    """

    def __init__(self, network: Network, settings: DaemonSettings, folder: Path, logbook: Logbook) -> None:
        self.address = addresses.resolve(settings.telemetry, folder)
        self.images_address = addresses.resolve(settings.images, folder)
        self._settings, self._logbook = settings, logbook
        self._socket = network.bind(zmq.PUB, self.address, maxmsgsize=thresholds.SUBSCRIBER_MESSAGE_BYTES)
        # Images have a socket of their own, so that they never displace an alarm or grow stale in a queue.
        self._images = network.bind(
            zmq.XPUB, self.images_address, maxmsgsize=thresholds.SUBSCRIBER_MESSAGE_BYTES, sndhwm=thresholds.IMAGE_QUEUE
        )
        self._frame_subscriptions: set[bytes] = set()
        self._events: deque[wire.Message] = deque(maxlen=thresholds.MOST_UNPUBLISHED_EVENTS)
        self._newest: tuple[str, int, Pixels] | None = None
        self._previewed: object = None
        self._sent: object = None
        self._preview_at = 0.0

    def event(self, event: str, level: Literal["info", "warning"] = "info", **fields: Any) -> None:
        """Log an event, enter it in the logbook, and queue it for publishing."""
        getattr(log, level)(event, **fields)
        message = {"event": event, "level": level, "time_utc": time.time(), **fields}
        self._logbook.note_event(message)
        self._events.append(message)

    def show(self, run: str, step: int, pixels: Pixels) -> None:
        """Offer the newest frame for publishing, in place of any that has not yet been sent."""
        self._newest = run, step, pixels

    def publish_status(self, status: wire.Message) -> None:
        """Publish a status message, and pass its housekeeping values to the logbook."""
        self._logbook.note_status(status)
        self._socket.send_multipart([wire.STATUS_TOPIC, wire.pack(**status)])

    def publish_news(self) -> None:
        """Publish the queued events, a preview if one is due, and the newest frame if anybody subscribes to frames."""
        while self._events:
            self._socket.send_multipart([wire.EVENT_TOPIC, wire.pack(**self._events.popleft())])
        self._note_subscriptions()
        newest = self._newest
        if newest is None:
            return
        run, step, pixels = newest
        if newest is not self._previewed and time.monotonic() >= self._preview_at:
            self._previewed, self._preview_at = newest, time.monotonic() + self._settings.preview_interval_s
            small, low, high = preview(pixels, self._settings.preview_pixels)
            self._publish_image(wire.PREVIEW_TOPIC, small, run=run, step=step, low=low, high=high)
        if newest is not self._sent and self._frame_subscriptions:
            self._sent = newest
            self._publish_image(wire.FRAME_TOPIC, pixels, run=run, step=step)

    def _publish_image(self, topic: bytes, image: Pixels, **fields: Any) -> None:
        body = wire.pack(shape=image.shape, dtype=image.dtype.str, pixels=image.tobytes(), **fields)
        self._images.send_multipart([topic, body])

    def _note_subscriptions(self) -> None:
        """Track the subscriptions to whole frames, so that a frame is encoded only when somebody wants it."""
        for _ in range(100):
            if not self._images.poll(0):
                return
            message = self._images.recv()
            if wire.FRAME_TOPIC.startswith(prefix := message[1:]):
                subscriptions = self._frame_subscriptions
                (subscriptions.add if message[:1] == b"\x01" else subscriptions.discard)(prefix)


def preview(pixels: Pixels, longest_side: int) -> tuple[Pixels, float, float]:
    """Reduce a frame to block means, scaled to 8 bits.

    Return that image, with at most `longest_side` pixels on a side, and the readings that levels 0 and 255 stand for.
    """
    means = pixels
    for axis, size in enumerate(pixels.shape):
        starts = np.arange(0, size, math.ceil(size / longest_side))
        counts = np.expand_dims(np.diff(starts, append=size), 1 - axis)
        means = np.add.reduceat(means, starts, axis, dtype=float) / counts
    means = np.nan_to_num(means, posinf=0.0, neginf=0.0)
    low, high = float(means.min()), float(means.max())
    return np.rint(255 * (means - low) / ((high - low) or 1.0)).astype(np.uint8), low, high
