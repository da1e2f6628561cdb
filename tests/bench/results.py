"""Rates, the ratios between them, and their tables."""

import statistics
from dataclasses import dataclass, field

# No durable file system can be expected to beat tmpfs, so a lead is also had by coming this close.
NEAR_TMPFS = 0.9


@dataclass(frozen=True)
class Ratio:
    median: float
    least: float
    most: float

    @classmethod
    def of(cls, ours, theirs):
        """Taken within each round, so that a slow moment affects both sides."""
        ratios = [a / b if b else float("inf") for a, b in zip(ours, theirs, strict=True)]
        return cls(statistics.median(ratios), min(ratios), max(ratios))

    def __str__(self):
        return f"{short(self.median)} ({short(self.least)} to {short(self.most)})"


def short(number):
    return f"{number:.{(number < 10) + (number < 100)}f}"


@dataclass(frozen=True)
class Verdict:
    load: str
    against: str
    target: float
    ratio: Ratio
    to_tmpfs: Ratio | None
    met: bool


@dataclass
class Comparison:
    """One load's rates in each round, by system. The first system is the subject."""

    title: str
    rates: dict[str, list[float]] = field(default_factory=dict)
    # Of the subject, at worst: the bytes written over its PM, and how full that PM ended.
    written_over_pm: float = float("inf")
    pm_utilization: float = 0

    def ratio_to(self, system):
        return Ratio.of(next(iter(self.rates.values())), self.rates[system])

    def judge(self, target):
        names = [peer.name for peer in target.peers]
        ratio = self.ratio_to(max(names, key=lambda it: statistics.median(self.rates[it])))
        to_tmpfs = self.ratio_to("tmpfs") if target.ratio > 1 else None
        met = ratio.median >= target.ratio or bool(to_tmpfs and to_tmpfs.median >= NEAR_TMPFS)
        return Verdict(self.title, target.label, target.ratio, ratio, to_tmpfs, met)

    def table(self):
        rows = [
            [name, f"{statistics.median(rates):,.0f}", self.ratio_to(name) if index else ""]
            for index, (name, rates) in enumerate(self.rates.items())
        ]
        text = table(self.title, ["System", "Median", "First / this"], rows)
        written, full = self.written_over_pm, self.pm_utilization
        return f"{text}\nThe first wrote {written:.1f} times its PM, and left it {full:.0%} full.\n"


def table(title, heads, rows):
    lines = [heads, ["---", *["--:"] * (len(heads) - 1)], *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, it))} |\n" for it in lines)


def verdict_table(verdicts):
    rows = [
        [it.load, it.against, it.target, it.ratio, it.to_tmpfs or "", "yes" if it.met else "NO"]
        for it in verdicts
    ]
    return table("Targets", ["Load", "Against", "Target", "Ratio", "To tmpfs", "Met"], rows)
