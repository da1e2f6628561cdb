"""Following a guest until its command ends. scripts/guest/init is the other end."""

import re
import select
import socket
import time
from collections.abc import Sequence
from typing import BinaryIO

# The first lines of the reports that a healthy kernel never prints.
KERNEL_COMPLAINT = re.compile(
    rb"^\[[ \d.]+\] ("
    rb"(WARNING|BUG|Oops|UBSAN):.*|kernel BUG at.*|Kernel panic.*|watchdog: BUG.*"
    rb"|rust_kernel: panicked.*|INFO: task .* blocked.*|INFO: trying to register non-static key.*"
    rb"|rcu: INFO: .* stall.*|kmemleak: \d+ new suspected memory leaks.*)",
    re.MULTILINE,
)

# How long a guest that timed out gets to print its tasks' stacks.
LAST_WORDS_SECONDS = 3


class EmulatorFault(Exception):
    """The guest did not boot properly, through no fault of its kernel or of TPFS."""


class Stream:
    """Something that the guest writes to."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.ended = False

    def fileno(self) -> int:
        return self.connection.fileno()

    def receive(self) -> None:
        try:
            data = self.connection.recv(1 << 16)
        except ConnectionResetError:
            data = b""
        self.ended = not data
        self.consume(data)

    def consume(self, data: bytes) -> None:
        raise NotImplementedError


class Output(Stream):
    """The command's standard output or error, passed on up to the end mark."""

    def __init__(self, connection: socket.socket, destination: BinaryIO, end_mark: str) -> None:
        super().__init__(connection)
        self._destination = destination
        self._mark = b"\0" + end_mark.encode()
        self._held = b""

    def consume(self, data: bytes) -> None:
        data, mark, _ = (self._held + data).partition(self._mark)
        self._held = b""
        self.ended |= bool(mark)
        # The mark may arrive in pieces, so hold back what could be its beginning.
        start = data.rfind(b"\0")
        if not self.ended and start >= 0 and self._mark.startswith(data[start:]):
            data, self._held = data[:start], data[start:]
        self._destination.write(data)
        self._destination.flush()


class Console(Stream):
    """The kernel's log, whose last line gives the command's exit status."""

    def __init__(self, connection: socket.socket, copy: BinaryIO, end_mark: str) -> None:
        super().__init__(connection)
        self.log = bytearray()
        self.exit_status: int | None = None
        self._copy = copy
        self._began = time.monotonic()
        self._last_line = re.compile(end_mark.encode() + rb" exit status (\d+)\n")

    def consume(self, data: bytes) -> None:
        line_start = self.log.rfind(b"\n") + 1
        data = data.replace(b"\r", b"")
        was_booting = self.is_booting()
        self.log += data
        self._copy.write(data)
        self._copy.flush()
        if was_booting:
            self._check_clock()
        if match := self._last_line.search(self.log, line_start):
            self.exit_status = int(match[1])
            self.ended = True

    def complaint(self) -> str | None:
        match = KERNEL_COMPLAINT.search(self.log)
        return match[1].decode(errors="replace") if match else None

    def is_booting(self) -> bool:
        """Only what comes before the module is the emulator's fault, so none of ours can hide."""
        return b"] tpfs: " not in self.log

    def check_for_stale_code(self) -> None:
        """QEMU 7.2 can run a breakpoint that another CPU has already patched away."""
        if b"Oops: int3" in self.log and self.is_booting():
            raise EmulatorFault("QEMU ran stale code while booting")

    def check_for_abort(self, qemu_log: str) -> None:
        """QEMU can fail one of its own assertions while the guest's CPUs set PCI devices up."""
        if "Assertion `" in qemu_log and self.is_booting():
            raise EmulatorFault("QEMU aborted while booting")

    def _check_clock(self) -> None:
        """On a busy host the kernel can misjudge its clock's rate, and then sees false stalls."""
        stamps = re.findall(rb"^\[ *([\d.]+)\]", self.log, re.MULTILINE)
        if stamps and float(stamps[-1]) > 1.5 * (time.monotonic() - self._began) + 1:
            raise EmulatorFault("the guest's clock runs fast")

    def ask_for_stacks(self) -> None:
        self.connection.sendall(b"\n")
        follow([self], LAST_WORDS_SECONDS)


def follow(streams: Sequence[Stream], timeout: float | None) -> bool:
    """Read the streams to their ends. Return False if time ran out first."""
    deadline = None if timeout is None else time.monotonic() + timeout
    while live := [stream for stream in streams if not stream.ended]:
        left = None if deadline is None else deadline - time.monotonic()
        if left is not None and left <= 0:
            return False
        for stream in select.select(live, [], [], left)[0]:
            stream.receive()
    return True
