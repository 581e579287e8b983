"""A relay on loopback that stands for a bad link: slow, long, and apt to stall or to drop its connections."""

import asyncio
import contextlib
import math
import socket
import struct
import threading
import time
from collections.abc import Coroutine
from typing import Any, Self, TypeVar

Value = TypeVar("Value")
SEGMENT_BYTES, HEADER_BYTES = 1448, 52


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


class Direction:
    """One queue for all connections, which never overflows: the worst for a short message behind long ones."""

    def __init__(self) -> None:
        self.free_at = 0.0
        self.bytes = 0  # with TCP/IP's headers


class BadLink:
    """Each direction carries `kbit_s`, of which each segment's TCP/IP headers take their share."""

    def __init__(self, kbit_s: float = math.inf, round_trip_s: float = 0.0) -> None:
        self.kbit_s, self.round_trip_s = kbit_s, round_trip_s
        self.up, self.down = Direction(), Direction()
        self.drop_at_bytes = math.inf  # all connections are dropped each time that so many more have come
        self.counted = self.down  # in this direction
        self.drops = 0
        self._since_drop = 0
        self._ends: set[asyncio.StreamWriter] = set()
        self._servers: list[asyncio.Server] = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._call(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def route(self, address: str) -> str:
        """An address that leads to another on loopback, through this link."""
        port = int(address.rpartition(":")[2])
        server = self._call(asyncio.start_server(lambda *near: self._connect(*near, port), "127.0.0.1", 0))
        self._servers.append(server)
        return f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"

    def stall(self, seconds: float) -> None:
        for direction in (self.up, self.down):
            direction.free_at = max(direction.free_at, time.monotonic()) + seconds

    def drop(self) -> None:
        """Reset every connection. What was under way is lost."""
        self._loop.call_soon_threadsafe(self._drop)

    def _call(self, work: Coroutine[Any, Any, Value]) -> Value:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _drop(self) -> None:
        self.drops, self._since_drop = self.drops + 1, 0
        for end in self._ends:
            with contextlib.suppress(OSError):
                end.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            end.transport.abort()

    async def _close(self) -> None:
        for server in self._servers:
            server.close()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            self._drop()
            await asyncio.wait(others, timeout=0.05)
        await asyncio.sleep(0)

    async def _connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, port: int) -> None:
        ends = {writer}
        with contextlib.suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            ends.add(far_writer)
            self._ends |= ends
            ways = [(reader, far_writer, self.up), (far_reader, writer, self.down)]
            tasks = [asyncio.create_task(self._carry(*way)) for way in ways]
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
        self._ends -= ends
        for end in ends:
            end.close()

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, direction: Direction) -> None:
        queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()
        delivery = asyncio.create_task(self._deliver(queue, writer, direction))
        try:
            with contextlib.suppress(OSError):
                while data := await reader.read(SEGMENT_BYTES):
                    size = len(data) + HEADER_BYTES
                    direction.free_at = max(direction.free_at, time.monotonic()) + size / (125 * self.kbit_s)
                    direction.bytes += size
                    queue.put_nowait((direction.free_at + self.round_trip_s / 2, data))
            queue.put_nowait((0.0, b""))
            if not writer.is_closing():
                await delivery
        finally:
            delivery.cancel()

    async def _deliver(
        self, queue: asyncio.Queue[tuple[float, bytes]], writer: asyncio.StreamWriter, direction: Direction
    ) -> None:
        while True:
            arrives_at, data = await queue.get()
            await asyncio.sleep(arrives_at - time.monotonic())
            if not data or writer.is_closing():
                return
            writer.write(data)
            self._since_drop += len(data) * (direction is self.counted)
            if self._since_drop >= self.drop_at_bytes:
                self._drop()
