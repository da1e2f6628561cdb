"""The parts of scripts/vm and scripts/guest-tests."""

import os
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]

# As in scripts/lib/common.sh.
CACHE = Path(
    os.environ.get("TPFS_CACHE")
    or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tpfs"
)

# As in scripts/lib/kernel.sh.
KERNELS = ["plain", "debug", "kasan"]


class RunnerError(Exception):
    """The runner cannot do what was asked; the message says why."""
