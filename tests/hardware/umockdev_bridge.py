"""The kernel's usbfs, played by umockdev, so that programs reach emulated devices through the real libusb.

This runs under the system's Python, which has the GObject bindings. The devices stay in the test's process,
and are reached by pickled calls over stdin and stdout. Structures have their 64-bit layout.
"""

import errno
import pickle
import struct
import sys
import time

import gi

gi.require_version("UMockdev", "1.0")
from gi.repository import UMockdev  # noqa: E402

GET_DRIVER, SUBMIT, DISCARD, REAP, REAP_NOW, CLEAR_HALT, CAPABILITIES = 8, 10, 11, 12, 13, 21, 26
CONTROL = 2


def call(*message):
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.buffer.flush()
    return pickle.load(sys.stdin.buffer)


class Request:
    """A usbdevfs_urb, and its buffer."""

    def __init__(self, argument):
        self.block = argument.resolve(0, 56)
        self.kind, self.endpoint, self.size = struct.unpack_from("<BB22xi", bytes(self.block.retrieve()))
        self.buffer = self.block.resolve(16, self.size) if self.size else None
        self.discarded = False

    def finish(self, device):
        """Try the transfer. If it has ended, write its results into the request and say so."""
        start, sent = 0, bytes(self.buffer.retrieve()) if self.size and self.endpoint < 0x80 else b""
        if self.discarded:
            error, data = errno.ENOENT, b""
        elif self.kind == CONTROL:
            start, setup = 8, struct.unpack_from("<BBHH", bytes(self.buffer.retrieve()))
            error, data = call(device, "control", *setup)
        elif self.endpoint < 0x80:
            error, data = call(device, "write", self.endpoint, sent)[0], sent
        else:
            error, data = call(device, "read", self.endpoint, self.size)
        if data is None and not error:
            return False
        data = (data or b"")[: self.size - start]
        if data:
            self.buffer.update(start, data)
        self.block.update(4, struct.pack("<i", -error))
        self.block.update(28, struct.pack("<i", len(data)))
        return True


def handle(handler, client, device, pending):
    number, argument, error = client.get_request() & 0xFF, client.get_arg(), 0
    if number == CAPABILITIES:
        argument.resolve(0, 4).update(0, struct.pack("<I", 0x1F))
    elif number == GET_DRIVER:
        error = errno.ENODATA
    elif number == CLEAR_HALT:
        call(device, "set_halt", argument.resolve(0, 4).retrieve()[0], False)
    elif number == SUBMIT:
        pending.append(Request(argument))
    elif number == DISCARD:
        address = int.from_bytes(argument.retrieve(), "little")
        for request in pending:
            request.discarded |= request.block.client_addr == address
    elif number in (REAP, REAP_NOW):
        error = reap(argument, device, pending)
    client.complete(-1 if error else 0, error)
    return True


def reap(argument, device, pending):
    waiting = set()  # endpoints, each of which serves its requests in order
    for request in pending:
        if (request.discarded or request.endpoint not in waiting) and request.finish(device):
            pending.remove(request)
            argument.resolve(0, 8).set_ptr(0, request.block)
            return 0
        waiting.add(request.endpoint)
    time.sleep(0.001)
    return errno.EAGAIN


testbed, handlers = UMockdev.Testbed.new(), []
for index, (descriptors, megabits) in enumerate(pickle.load(sys.stdin.buffer)):
    node = f"bus/usb/001/{index + 2:03}"
    testbed.add_from_string(
        f"P: /devices/usb1/1-{index + 1}\nN: {node}\nE: SUBSYSTEM=usb\nE: DEVTYPE=usb_device\n"
        f"E: DEVNAME=/dev/{node}\nE: BUSNUM=001\nE: DEVNUM={index + 2:03}\n"
        f"A: busnum=1\\n\nA: devnum={index + 2}\\n\nA: speed={megabits}\\n\nA: bConfigurationValue=1\\n\n"
        f"H: descriptors={descriptors.hex().upper()}\n"
    )
    handlers.append(UMockdev.IoctlBase())
    handlers[-1].connect("handle-ioctl", handle, index, [])
    testbed.attach_ioctl(f"/dev/{node}", handlers[-1])
pickle.dump(testbed.get_root_dir(), sys.stdout.buffer)
sys.stdout.buffer.flush()
time.sleep(600)  # the handlers run in umockdev's own thread
