"""Child processes that cannot outlive their parent, on any system and however the parent ends.

The parent holds the child's standard input open, and the child exits when it closes. Both sides
send JSON lines: the parent on that pipe, starting with the settings, and the child on its output.
"""

import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, Self

from paradigm.errors import InputError

Message = dict[str, Any]
_GRACE = 3.0  # seconds


class ChildFailed(InputError):
    """A child process reported an error, ended early or did not answer."""


class Child:
    def __init__(
        self, module: str, title: str, settings: Message, environment: dict[str, str] | None = None
    ) -> None:
        self.title = title
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | (environment or {}),
        )
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._reader = threading.Thread(
            target=_read_lines, args=(self._process.stdout, self._inbox.put), daemon=True
        )
        self._reader.start()
        self.send(settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.close()
        try:
            self._process.wait(_GRACE + 1)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait(_GRACE)
        self._errors.close()

    def send(self, message: Message) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):  # `receive` reports a child that has gone
            self._process.stdin.write(json.dumps(message).encode() + b"\n")
            self._process.stdin.flush()

    def receive(self) -> Message | None:
        """The next message, if one has come."""
        alive = self._reader.is_alive()
        if not self._inbox.empty():
            message = self._inbox.get()
            if "error" in message:
                raise ChildFailed(message["error"])
            return message
        if not alive:
            self._errors.seek(0)
            last = self._errors.read().decode(errors="replace").strip().splitlines()[-1:]
            raise ChildFailed(f"The {self.title} ended unexpectedly. {''.join(last):.300}".strip())
        return None

    def expect(
        self, event: str, seconds: float, meanwhile: Callable[[], object] = lambda: time.sleep(0.01)
    ) -> Message:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            message = self.receive()
            if message is None:
                meanwhile()
            elif message["event"] == event:
                return message
        raise ChildFailed(f"The {self.title} did not answer within {seconds:g} s.")


class Parent:
    """The child's end of the pipes."""

    def __init__(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends things in order
        # Libraries print and poll standard input, so the pipes move out of their reach.
        self._out, self._in = os.fdopen(os.dup(1), "wb", buffering=0), os.fdopen(os.dup(0), "rb")
        os.dup2(2, 1)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        self.settings: Message = json.loads(self._in.readline() or sys.exit())
        self.gone = threading.Event()
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        _read_lines(self._in, self._inbox.put)
        self.gone.set()
        time.sleep(_GRACE)
        os._exit(1)

    def send(self, event: str, **fields: Any) -> None:
        with suppress(OSError):
            self._out.write(json.dumps({"event": event, **fields}).encode() + b"\n")

    def receive(self) -> Message | None:
        return None if self._inbox.empty() else self._inbox.get()


def serve(main: Callable[[Parent], None]) -> None:
    """Run a child's `main`, and pass on an error that the user should see."""
    parent = Parent()
    try:
        main(parent)
    except InputError as error:
        parent.send("error", error=str(error))
    os._exit(0)  # the watching thread holds a pipe that an orderly shutdown would wait for


def _read_lines(pipe: IO[bytes], deliver: Callable[[Message], None]) -> None:
    with pipe:
        for line in pipe:
            with suppress(ValueError):  # half a line from a process that was killed
                deliver(json.loads(line))
