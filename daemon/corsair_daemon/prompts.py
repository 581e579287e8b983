"""What the operator is asked to turn by hand, and which `confirm` is an answer to that."""

import secrets
import threading
import time
from dataclasses import dataclass

from .errors import DaemonError

TOO_NEW_S = 3.0  # nobody reads a prompt and sets a dial in less
_MOST_PEERS = 256


@dataclass
class Prompt:
    id: str
    text: str
    put_at: float
    looked_up: bool = False  # by somebody who connected after it was put


class Prompts:
    """The sequencer puts one prompt at a time, and control answers it.

    A `confirm` with an id answers that prompt and no other. One without is taken for a doubled answer to the last
    prompt if this one is too new to have been carried out, and its sender cannot have read it.
    """

    def __init__(self) -> None:
        self.current: Prompt | None = None
        self._number = 1000 + secrets.randbelow(8000)  # so that an id from before a restart fits nothing
        self._answered_before = False
        self._last_shown: dict[bytes, Prompt | None] = {}  # by connection
        self._lock = threading.Lock()

    def put(self, text: str) -> Prompt:
        with self._lock:
            self._number += 1
            self.current = Prompt(str(self._number), text, time.monotonic())
            return self.current

    def withdraw(self) -> None:
        with self._lock:
            self.current = None

    def note_shown(self, prompt_id: str | None, peer: bytes) -> None:
        """A status with this prompt, or with none, has gone to a connection."""
        with self._lock:
            prompt = self.current if self.current and self.current.id == prompt_id else None
            if prompt and peer not in self._last_shown:  # as by `ctl status`, before `ctl confirm` connects anew
                prompt.looked_up = True
            self._last_shown.pop(peer, None)
            self._last_shown[peer] = prompt
            if len(self._last_shown) > _MOST_PEERS:
                del self._last_shown[next(iter(self._last_shown))]

    def confirm(self, prompt_id: str | None, peer: bytes) -> None:
        with self._lock:
            prompt = self.current
            if prompt is None:
                raise DaemonError("there is nothing to confirm")
            remedy = f"{prompt.text}, and then run `corsair ctl confirm {prompt.id}`"
            if prompt_id not in (None, prompt.id):
                raise DaemonError(f"prompt {prompt_id} is not the one that is open. {remedy}")
            if prompt_id is None and self._may_be_doubled(prompt, peer):
                raise DaemonError(f"the last prompt has been confirmed already, and there is a new one. {remedy}")
            self.current, self._answered_before = None, True

    def _may_be_doubled(self, prompt: Prompt, peer: bytes) -> bool:
        was_read = prompt.looked_up or self._last_shown.get(peer) is prompt
        return self._answered_before and not was_read and time.monotonic() - prompt.put_at < TOO_NEW_S
