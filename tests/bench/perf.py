"""Where the CPUs' time goes during one system's turns."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

from devices import run

DATA = Path("/tmp/tpfs-bench-perf.data")
VIEWS = {
    "In the function itself": ["--no-children", "--percent-limit=0.1"],
    "With all that it calls": ["--children", "--percent-limit=0.5"],
}


class Recorder:
    """It samples every CPU, so the movers and the completions of requests are in the profile."""

    def __init__(self):
        (their_orders, self.orders), (self.answers, their_answers) = os.pipe(), os.pipe()
        sampling = ["--all-cpus", "-g", "--event=cpu-clock", "--freq=1500", "--delay=-1"]
        quick = ["--quiet", "--no-buildid", "--no-bpf-event"]
        control = f"--control=fd:{their_orders},{their_answers}"
        command = ["perf", "record", *sampling, *quick, control, f"--output={DATA}"]
        self.process = subprocess.Popen(command, pass_fds=[their_orders, their_answers])
        os.close(their_orders)
        os.close(their_answers)
        self.order("disable")

    def order(self, word):
        os.write(self.orders, f"{word}\n".encode())
        if not os.read(self.answers, 16):
            raise RuntimeError(f"perf record ended with status {self.process.wait()}")

    @contextlib.contextmanager
    def recording(self):
        self.order("enable")
        yield
        self.order("disable")

    def close(self):
        self.process.send_signal(signal.SIGINT)
        self.process.wait()
        os.close(self.orders)
        os.close(self.answers)


def readable(report):
    """perf does not know the mangling of Rust's names, and their type arguments say nothing."""
    names = subprocess.run(["c++filt"], input=report, capture_output=True, text=True, check=True)
    text = re.sub(r"\[[0-9a-f]{8,16}\]", "", names.stdout)
    text = re.sub(r"(::)?<tpfs::platform::\w+>", "", text)
    lines = (line.rstrip(" -") for line in text.splitlines() if "%" in line)
    return "".join(f"{line[:200]}\n" for line in lines)


def report():
    """Of what the last recorder took."""
    command = ["perf", "report", f"--input={DATA}", "--stdio", "--quiet", "--call-graph=none"]
    command += ["--sort=dso,symbol", "--no-demangle"]
    return "\n".join(f"# {it}\n{readable(run(*command, *flags))}" for it, flags in VIEWS.items())
