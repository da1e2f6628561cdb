"""Several systems mounted at once, which take turns at one load."""

import contextlib
import fcntl
import json
import os
import re
import statistics
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import perf
import results
import systems
from devices import GIB, KIB, MIB, Devices, Shelf, mapped, run, wipe
from workers import NO_LIMIT, Worker, built

FIFREEZE, FITHAW = 0xC0045877, 0xC0045878
EXPEDITED = Path("/sys/kernel/rcu_expedited")

# What cat asks for at a time.
CAT_BYTES = 256 * KIB


@dataclass(frozen=True)
class Settings:
    """What run.py's flags of these names say."""

    pm: str
    disk: list[tuple[str, str]]
    output: Path
    rounds: int
    peers: list[str]
    profile: str | None
    options: str
    shrink: int
    label: str

    def disks_of(self, profile):
        return [device for its_profile, device in self.disk if its_profile == profile]

    def is_standard(self):
        return not self.profile and not self.options and self.shrink == 1


def drop_caches():
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def timed(work):
    start = time.monotonic()
    work()
    return time.monotonic() - start


@dataclass(frozen=True)
class Volume:
    name: str
    root: Path
    disk: str
    # The directory of its counters, if it is TPFS.
    stats: Path | None

    @property
    def file(self):
        """The one that most loads work on."""
        return self.root / "file"

    def count(self, *counters):
        return sum(int((self.stats / name).read_text()) for name in counters)

    def counters(self):
        return Counter({it.name: int(it.read_text()) for it in self.stats.iterdir()})

    def disk_bytes(self):
        fields = Path("/sys/class/block", Path(self.disk).name, "stat").read_text().split()
        return Counter(read=int(fields[2]) * 512, written=int(fields[6]) * 512)

    def extents(self):
        if self.stats:
            return len(json.loads(run("tpfs", "map", "--json", self.file)))
        return int(re.search(r"(\d+) extents? found", run("filefrag", self.file))[1])

    def control(self, request):
        root = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.ioctl(root, request, 0)
        finally:
            os.close(root)

    def freeze(self):
        # Otherwise it takes several grace periods, in which the movers would go on for free.
        before = EXPEDITED.read_text()
        EXPEDITED.write_text("1")
        self.control(FIFREEZE)
        EXPEDITED.write_text(before)

    def thaw(self):
        self.control(FITHAW)

    def time_to_refreeze(self):
        self.thaw()
        return timed(self.freeze)


class Rig(contextlib.ExitStack):
    """All that one row sets up, and the details of what it measures."""

    def __init__(self, name, disk, settings):
        super().__init__()
        self.name, self.settings, self.details = name, settings, []
        self.pm = Shelf([settings.pm])
        # A label at the very start would be taken for the whole disk's.
        self.disks = Shelf(settings.disks_of(disk), margin=2 * MIB)
        self.frozen = set()
        # What freezing takes with nothing to wait for, and what each freeze of a race took beyond.
        self.idle_freeze, self.freezes = 0, []

    def shrunk(self, amount):
        """Whole numbers are sizes and counts, and the others are seconds."""
        shrink = self.settings.shrink
        return amount // shrink if isinstance(amount, int) else amount / shrink

    def tpfs(self, pm, name="TPFS", disk=True, options="defaults"):
        return systems.tpfs(
            name, pm, disk, ",".join(filter(None, [options, self.settings.options]))
        )

    def peers(self, *wanted):
        return [it for it in wanted if it.name in self.settings.peers]

    def mount(self, system, size=GIB, delay_ms=0, is_touched=False):
        """The first store to a page of an emulated device is slow, so PM is written beforehand,
        and so is a disk that `is_touched`."""
        pm, disk = None, self.enter_context(self.disks.take(size))
        if system not in systems.WITHOUT_PM:
            pm = self.enter_context(self.pm.take(system.pm))
            wipe(pm, system.pm)
        if is_touched:
            wipe(disk, size)
        top = disk
        if delay_ms:
            top = self.enter_context(mapped(Path(disk).name, disk, f"delay {disk} 0 {delay_ms}"))
        root = self.enter_context(system.make(Devices(pm, top)))
        stats = Path("/sys/fs/tpfs", Path(pm or disk).name, "stats")
        return Volume(system.name, root, disk, stats if stats.exists() else None)

    def worker(self, program, *arguments):
        worker = Worker(built(program, self.settings.output / "programs"), *arguments)
        self.callback(worker.close)
        return worker

    def io(self, flags, path):
        return self.worker("io", *flags.split(), path)

    def cat(self, path, limit=NO_LIMIT):
        """Reads it as cat would, for at most `limit` seconds. Returns the MiB and the seconds."""
        with contextlib.closing(self.io(f"-q -b {CAT_BYTES}", path)) as reader:
            reads, seconds = reader.turn(limit, path.stat().st_size // CAT_BYTES)
        return reads * CAT_BYTES / MIB, seconds

    def write_files(self, paths, size, flags=""):
        """Streams them all at once, and syncs them."""
        count = size // MIB
        writers = [self.io(f"-q -w 100 -b {MIB} -l {size} -f {count} {flags}", it) for it in paths]
        for writer in writers:
            writer.begin(count=count)
        for writer in writers:
            writer.finish()
            writer.close()

    def put_files_on_disk(self, volumes, size):
        """Gives each volume its file, with nothing in PM or the page cache."""
        self.write_files([it.file for it in volumes], size)
        for volume in volumes:
            # A new file's first few MiB go to PM.
            if volume.stats and len(systems.status(volume.root)["tiers"]) > 1:
                run("tpfs", "migrate", "--to", 1, volume.file)
        drop_caches()

    def note(self, text):
        self.details.append(f"{text}\n")

    @contextlib.contextmanager
    def all_frozen(self, volumes):
        try:
            for volume in volumes:
                volume.freeze()
                self.frozen.add(volume)
            self.idle_freeze = min((it.time_to_refreeze() for it in volumes * 3), default=0)
            yield
        finally:
            while self.frozen:
                self.frozen.pop().thaw()

    def give_turn(self, volume, take_turn):
        if volume not in self.frozen:
            return take_turn(volume)
        volume.thaw()
        self.frozen.remove(volume)
        work, seconds = take_turn(volume)
        self.freezes.append(max(0, timed(volume.freeze) - self.idle_freeze))
        self.frozen.add(volume)
        return work, seconds + self.freezes[-1]

    @contextlib.contextmanager
    def profiling(self, title, volumes):
        """Gives a function that makes the context for a volume's turn."""
        chosen = self.settings.profile
        if chosen not in [it.name for it in volumes]:
            if chosen:
                self.note(f"No profile: no system here is named {chosen}.")
            yield lambda _: contextlib.nullcontext()
            return
        with contextlib.closing(perf.Recorder()) as recorder:
            yield lambda it: recorder.recording() if it.name == chosen else contextlib.nullcontext()
        name = re.sub(r"\W+", "-", f"{self.name} {title.partition(',')[0]} {chosen}").lower()
        path = self.settings.output / "profiles" / f"{name}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(perf.report())
        self.note(f"The profile of {chosen} is in profiles/{path.name}.")

    def race(self, title, volumes, take_turn, turns=1, warm_up=0, rounds=None, apart=False):
        """Return each system's rate in each round, by name. A round is `turns` for each system.

        `take_turn` takes a volume, and returns the work done and its seconds. If the load leaves
        work for the movers, the systems must be kept `apart`: TPFS is then frozen outside its
        turns, and charged for the work that a freeze has to wait for.
        """
        rates = {it.name: [] for it in volumes}
        to_freeze = [it for it in volumes if apart and it.stats]
        with self.profiling(title, volumes) as watched, self.all_frozen(to_freeze):
            for volume in volumes * warm_up:
                self.give_turn(volume, take_turn)
            traffic, self.freezes = Traffic(volumes), []
            for _ in range(rounds or self.settings.rounds):
                work, seconds = Counter(), Counter()
                for volume in volumes * turns:
                    with watched(volume):
                        done, took = self.give_turn(volume, take_turn)
                    work[volume] += done
                    seconds[volume] += took
                for volume in volumes:
                    rates[volume.name].append(work[volume] / seconds[volume])
            self.details.append(traffic.table(title, rates))
        if self.freezes:
            self.note(f"Freezing cost {statistics.mean(self.freezes) * 1000:.0f} ms a turn.")
        return rates


class Traffic:
    """What the disks and TPFS count during a race. It shows what the race really measured."""

    def __init__(self, volumes):
        self.disks = {it: it.disk_bytes() for it in volumes}
        self.counters = {it: it.counters() for it in volumes if it.stats}

    def table(self, title, rates):
        first, lines = next(iter(rates.values())), []
        for volume, before in self.disks.items():
            its, moved = rates[volume.name], volume.disk_bytes() - before
            ratio = results.Ratio.of(first, its) if its is not first else ""
            mib = [f"{moved[way] / MIB:,.0f}" for way in ["read", "written"]]
            lines.append([volume.name, results.short(statistics.median(its)), ratio, *mib])
        heads = ["System", "Median", "First / this", "MiB from disk", "MiB to disk"]
        text = results.table(title, heads, lines)
        for volume, before in self.counters.items():
            counted = sorted((volume.counters() - before).items())
            text += f"\n{volume.name} counted: {', '.join(f'{k} {n:,}' for k, n in counted) or 0}\n"
        return text
