"""The guest test cases, and the header in which each declares its machine.

    # The first comment line says what the case shows.
    #
    # machine: --pm 128M --disk 2G      scripts/vm flags for every boot
    # boot write: --cpus 2              a boot, which runs `CASE write`...
    # boot verify: --cpus 1             ...and one more, after a power cut
    # boot again*:                      one that is repeated

A case without `boot` lines has one boot, and gets no argument.
"""

import re
import shlex
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from . import CHECKOUT, RunnerError

CASES = CHECKOUT / "tests/guest"
CASES_IN_GUEST = Path("/opt/tpfs/tests")
INTERPRETERS = {".sh": "bash", ".py": "python3"}


@dataclass(frozen=True)
class Boot:
    name: str
    flags: list[str]
    command: list[str]
    is_repeated: bool = False


@dataclass(frozen=True)
class Case:
    name: str
    summary: str
    boots: list[Boot]


def read_case(path: Path) -> Case:
    comments = takewhile(lambda line: line.startswith("#"), path.read_text().splitlines())
    header = [line[1:].strip() for line in comments if not line.startswith(("#!", "# SPDX"))]
    machine = [line.removeprefix("machine:") for line in header if line.startswith("machine:")]
    if not machine:
        raise RunnerError(f"{path}: the header has no '# machine:' line")

    flags = shlex.split(" ".join(machine))
    command = [INTERPRETERS[path.suffix], str(CASES_IN_GUEST / path.name)]
    boots = [
        Boot(match[1], flags + shlex.split(match[3]), [*command, match[1]], bool(match[2]))
        for line in header
        if (match := re.fullmatch(r"boot ([\w-]+)(\*?):(.*)", line))
    ]
    return Case(path.stem, header[0], boots or [Boot(path.stem, flags, command)])


def find_cases(names: list[str]) -> list[Case]:
    """Return the named cases, or all of them. lib.sh and lib.py are not cases."""
    paths = [
        path
        for path in sorted(CASES.iterdir())
        if path.suffix in INTERPRETERS and path.stem != "lib"
    ]
    if unknown := set(names) - {path.stem for path in paths}:
        raise RunnerError(f"no such case: {', '.join(sorted(unknown))}")
    return [read_case(path) for path in paths if not names or path.stem in names]
