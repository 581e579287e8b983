"""Publishing status, events and images. No subscriber can slow the daemon; a slow one misses messages."""

import math
import time
from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import structlog
import zmq

from . import thresholds
from .config.bench import DaemonSettings
from .status import FrameSummary
from .store.logbook import Logbook
from .transport import addresses, wire
from .transport.sockets import Network

log = structlog.get_logger()
Pixels = np.ndarray[Any, Any]


class _Image(NamedTuple):
    """A frame that is offered for publishing, with the modulation curve that it belongs to."""

    pixels: Pixels
    summary: FrameSummary
    curve: wire.Message | None


class Telemetry:
    """The daemon's publishing sockets.

    Any thread may call `event` and `show`. Only the thread that owns the sockets may call `recent` and the `publish`
    methods.
    """

    def __init__(self, network: Network, settings: DaemonSettings, folder: Path, logbook: Logbook) -> None:
        self.address = addresses.resolve(settings.telemetry, folder)
        self.images_address = addresses.resolve(settings.images, folder)
        self._settings, self._logbook = settings, logbook
        self._socket = network.bind(zmq.PUB, self.address, maxmsgsize=thresholds.SUBSCRIBER_MESSAGE_BYTES)
        # Images have a socket of their own, so that they never displace an alarm or grow stale in a queue.
        self._images = network.bind(
            zmq.XPUB,
            self.images_address,
            maxmsgsize=thresholds.SUBSCRIBER_MESSAGE_BYTES,
            sndhwm=thresholds.IMAGE_QUEUE,
            xpub_verbose=1,
        )
        self._subscriptions: set[bytes] = set()
        self._events: deque[wire.Message] = deque(maxlen=thresholds.MOST_UNPUBLISHED_EVENTS)
        self._published: deque[wire.Message] = deque(maxlen=thresholds.RECENT_EVENTS)
        self._newest: _Image | None = None
        self._previewed: object = None
        self._sent: object = None
        self._viewed: object = None
        self._preview_at = self._view_at = 0.0

    def event(self, event: str, level: Literal["info", "warning"] = "info", **fields: Any) -> None:
        """Log an event, enter it in the logbook, and queue it for publishing."""
        getattr(log, level)(event, **fields)
        message = {"event": event, "level": level, "time_utc": time.time(), **fields}
        self._logbook.note_event(message)
        self._events.append(message)

    def show(self, pixels: Pixels, summary: FrameSummary, curve: wire.Message | None) -> None:
        """Offer the newest frame for publishing, in place of any that has not yet been sent."""
        self._newest = _Image(pixels, summary, curve)

    @property
    def last_frame(self) -> FrameSummary | None:
        return self._newest.summary if self._newest else None

    def recent(self) -> wire.Message:
        """Return what a new subscriber has missed: the last published events, and the last frame's preview."""
        return {"events": list(self._published), "preview": self._newest and self._preview_of(self._newest)}

    def publish_status(self, status: wire.Message) -> None:
        """Publish a status message, and pass its housekeeping values to the logbook."""
        self._logbook.note_status(status)
        self._socket.send_multipart([wire.STATUS_TOPIC, wire.pack(**status)])

    def publish_news(self) -> None:
        """Publish the queued events, a preview if one is due, and the newest frame if anybody subscribes to it."""
        while self._events:
            self._published.append(self._events.popleft())
            self._socket.send_multipart([wire.EVENT_TOPIC, wire.pack(**self._published[-1])])
        self._note_subscriptions()
        newest, now = self._newest, time.monotonic()
        if newest is None:
            return
        if newest is not self._previewed and now >= self._preview_at:
            self._previewed, self._preview_at = newest, now + self._settings.preview_interval_s
            self._publish_image(wire.PREVIEW_TOPIC, self._preview_of(newest))
        if newest is not self._sent and any(map(wire.FRAME_TOPIC.startswith, self._subscriptions)):
            self._sent = newest
            self._publish_image(wire.FRAME_TOPIC, _image_fields(newest.pixels, newest.summary))
        if newest is not self._viewed and wire.VIEW_TOPIC in self._subscriptions and now >= self._view_at:
            pause_s = max(thresholds.VIEW_INTERVAL_S, newest.pixels.nbytes / thresholds.VIEW_BYTES_PER_S)
            self._viewed, self._view_at = newest, now + pause_s
            details = {"frame": asdict(newest.summary), "curve": newest.curve}
            self._publish_image(wire.VIEW_TOPIC, _image_fields(newest.pixels, newest.summary) | details)

    def _preview_of(self, image: _Image) -> wire.Message:
        small, low, high = preview(image.pixels, self._settings.preview_pixels)
        return _image_fields(small, image.summary) | {"low": low, "high": high}

    def _publish_image(self, topic: bytes, fields: wire.Message) -> None:
        self._images.send_multipart([topic, wire.pack(**fields)], copy=False)

    def _note_subscriptions(self) -> None:
        """Track the subscriptions to whole frames, so that a frame is encoded only when somebody wants it."""
        for _ in range(100):
            if not self._images.poll(0):
                return
            message = self._images.recv()
            is_new, prefix = message[:1] == b"\x01", message[1:]
            if wire.FRAME_TOPIC.startswith(prefix) or prefix == wire.VIEW_TOPIC:
                (self._subscriptions.add if is_new else self._subscriptions.discard)(prefix)
            if is_new and prefix == wire.VIEW_TOPIC:
                self._viewed = None  # A new viewer gets the last frame, however old.


def _image_fields(image: Pixels, summary: FrameSummary) -> wire.Message:
    """Return the fields that all messages with an image have. `run` is always text, and is empty in a preview."""
    layout = {"shape": image.shape, "dtype": image.dtype.str, "pixels": np.ascontiguousarray(image).data.cast("B")}
    return layout | {"run": summary.run or "", "step": summary.step}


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
