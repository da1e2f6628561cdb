"""The programs that run a load in turns; turns.h has their side."""

import functools
import hashlib
import select
import shutil
import subprocess
from pathlib import Path

from devices import run

SOURCES = Path(__file__).parent
LIBRARIES = {"io": ["-lm"], "records": ["-llmdb"]}
NO_LIMIT = 10**9


@functools.cache
def built(name, cache):
    """An emulated CPU takes longer to compile one than to run a row, so `cache` keeps them."""
    source, program = SOURCES / f"{name}.c", Path(f"/tmp/tpfs-bench-{name}")
    digest = hashlib.sha256(source.read_bytes() + (SOURCES / "turns.h").read_bytes()).hexdigest()
    kept = cache / f"{name}-{digest[:12]}"
    if kept.exists():
        shutil.copy(kept, program)
        return program
    run("gcc", "-O2", "-Wall", "-Werror", "-o", program, source, *LIBRARIES.get(name, []))
    cache.mkdir(parents=True, exist_ok=True)
    Path(shutil.copy(program, f"{kept}.new")).replace(kept)
    return program


class Worker:
    def __init__(self, program, *arguments):
        self.command = [str(word) for word in [program, *arguments]]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(self.command, text=True, bufsize=1, **pipes)
        self.answer()

    def answer(self):
        if line := self.process.stdout.readline():
            return line
        raise RuntimeError(f"{' '.join(self.command)} ended with status {self.process.wait()}")

    def begin(self, seconds=NO_LIMIT, count=NO_LIMIT, verb="run"):
        print(verb, seconds, count, file=self.process.stdin)

    def is_busy(self):
        return not select.select([self.process.stdout], [], [], 0)[0]

    def finish(self):
        """Return the operations of the turn, and its seconds."""
        done, seconds = self.answer().split()
        return int(done), float(seconds)

    def turn(self, seconds=NO_LIMIT, count=NO_LIMIT, verb="run"):
        self.begin(seconds, count, verb)
        return self.finish()

    def close(self):
        self.process.kill()
        self.process.wait()
