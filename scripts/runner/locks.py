"""Locks between runners. Each is held until the process ends, however it ends."""

import fcntl
import functools
import os
import sys
import time
from pathlib import Path

from . import CACHE, RunnerError

# More guests than CPUs would only make each other time out.
GUEST_SLOTS = max(2, os.cpu_count() or 1)


def try_lock(path: Path) -> bool:
    lock = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(lock)
        return False
    return True


def claim_state(state: Path) -> None:
    state.mkdir(parents=True, exist_ok=True)
    if not try_lock(state / "lock"):
        raise RunnerError(f"another guest is using {state}")


@functools.cache
def wait_for_guest_slot() -> None:
    def take_any() -> bool:
        return any(try_lock(CACHE / f"guest-slot-{n}.lock") for n in range(GUEST_SLOTS))

    if take_any():
        return
    print(f"vm: waiting for one of {GUEST_SLOTS} running guests to end", file=sys.stderr)
    while not take_any():
        time.sleep(0.2)
