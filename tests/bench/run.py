#!/usr/bin/python3
"""Measure TPFS beside its peers, interleaved. This ERASES the devices that it is given."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path

import ablations
import chart
import disk
import hot
import loads
import memory
import rows
import scale
import systems
from devices import Devices, size_of, wipe
from filebench import Filebench
from results import Comparison, verdict_table
from rig import Settings
from suites import SUITES

# These measure TPFS alone, once.
SURVEYS = {module.__name__: module for module in [memory, ablations, scale]}
# Each row of these can be run by itself.
TABLES = {module.__name__: module.ROWS for module in [disk, hot]}
ROWS = {row.name: row for table in TABLES.values() for row in table}
ALL = [*SUITES, *SURVEYS, *TABLES]
QUICK = ["targets", "memory", *TABLES]
PEERS = [it.name for it in [systems.XFS, systems.EXT4, systems.PCACHE]]
PROFILES = ["fast", "sata", "hdd"]


def block_device(text):
    if not Path(text).is_block_device():
        raise argparse.ArgumentTypeError(f"{text} is not a block device")
    return str(Path(text).resolve())


def profile_and_disk(text):
    profile, _, device = text.partition("=")
    if profile not in PROFILES:
        raise argparse.ArgumentTypeError(f"'{profile}' is not one of {', '.join(PROFILES)}")
    return profile, block_device(device)


def peer_names(text):
    names = [] if text == "none" else text.split(",")
    if unknown := set(names) - set(PEERS):
        raise argparse.ArgumentTypeError(f"{', '.join(unknown)}: not one of {', '.join(PEERS)}")
    return names


def positive(text):
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive whole number")
    return int(text)


def built_filebench(text):
    if not Path(text, "filebench").is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a built filebench checkout")
    return Filebench(Path(text).resolve())


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--pm", required=True, type=block_device, help="a whole DAX device of at least 1 GiB")
    add("--disk", required=True, type=profile_and_disk, action="append", metavar="PROFILE=DEVICE")
    add("--output", required=True, type=Path, help="directory for the results")
    add("--filebench", type=built_filebench, metavar="DIR", help="a built checkout")
    add("--rounds", type=positive, default=3)
    add("--only", default="", help="run the scenarios with this in their titles")
    add("--full", action="store_true", help=f"run every suite; default: {', '.join(QUICK)}")
    add("--erase", action="store_true", help="do not ask before erasing")
    add("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(ALL)}; or a row")

    add = parser.add_argument_group("for rows", f"The rows are {', '.join(ROWS)}.").add_argument
    add("--peers", type=peer_names, default=PEERS, metavar="NAME,...", help="only these, or none")
    add("--profile", metavar="SYSTEM", help="record its turns with perf")
    add("--options", default="", help="more mount options for TPFS")
    add("--shrink", type=positive, default=1, metavar="N", help="divide sizes and times by N")
    add("--label", default="", help="the name of the code, which is kept with each result")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.suites) - {*ALL, *ROWS}:
        parser.error(f"no such suite or row: {', '.join(unknown)}")
    if size_of(arguments.pm) < systems.LARGE_PM:
        parser.error(f"{arguments.pm} is smaller than 1 GiB")
    return arguments


def run_round(scenario, devices):
    """Return each system's rates, and the pressure on the first one's PM."""
    if scenario.is_side_by_side:
        with systems.side_by_side(scenario.systems, devices) as roots:
            return scenario.load(roots), systems.pm_pressure()
    with scenario.systems[0].fresh(devices) as root:
        rates, pressure = [scenario.load(root)], systems.pm_pressure()
    for system in scenario.systems[1:]:
        with system.fresh(devices) as root:
            rates.append(scenario.load(root))
    return rates, pressure


def measure(scenario, devices, rounds):
    """Return a comparison for each rate that the load gives."""
    comparisons = {}
    for _ in range(rounds):
        by_system, (written, utilization) = run_round(scenario, devices)
        for system, rates in zip(scenario.systems, by_system, strict=True):
            for name, rate in rates.items() if isinstance(rates, dict) else [("", rates)]:
                title = ", ".join(filter(None, [scenario.title, name]))
                it = comparisons.setdefault(title, Comparison(title))
                it.rates.setdefault(system.name, []).append(rate)
                it.written_over_pm = min(it.written_over_pm, written)
                it.pm_utilization = max(it.pm_utilization, utilization)
    return comparisons.values()


class Report:
    """Written again after each result, so that a run that is cut short keeps them."""

    def __init__(self, directory):
        self.directory, self.results, self.tables = directory, {}, []
        directory.mkdir(parents=True, exist_ok=True)

    def add(self, suite, result, table):
        self.results.setdefault(suite, []).append(result)
        self.tables.append(table)
        print(table, flush=True)
        text = json.dumps(self.results, indent=1, default=dataclasses.asdict)
        (self.directory / "results.json").write_text(text)
        (self.directory / "results.md").write_text("\n".join(self.tables))


def compare(suite, arguments, report):
    # The first disk of each profile.
    disks, verdicts = dict(reversed(arguments.disk)), []
    for scenario in SUITES[suite](arguments.filebench):
        if arguments.only not in scenario.title:
            continue
        if scenario.disk not in disks:
            print(f"Left out, for want of a {scenario.disk} disk: {scenario.title}\n")
            continue
        devices = Devices(arguments.pm, disks[scenario.disk])
        for comparison in measure(scenario, devices, arguments.rounds):
            report.add(suite, comparison, comparison.table())
            verdicts += map(comparison.judge, scenario.targets)
    if verdicts:
        report.add("verdicts", verdicts, verdict_table(verdicts))
        if of_peers := [it for it in verdicts if "TPFS" not in it.against]:
            (arguments.output / "chart.svg").write_text(chart.draw(of_peers))


def run_suites(suites, arguments):
    """Return whether anything was measured."""
    if not arguments.filebench:
        print("filebench's workloads are left out, since no checkout was named.\n")
    loads.build()
    # Otherwise the first system to touch a page of emulated PM would pay for that.
    wipe(arguments.pm, systems.LARGE_PM)
    report = Report(arguments.output)
    for suite in suites:
        if survey := SURVEYS.get(suite):
            result = survey.measure_all(Devices(arguments.pm, arguments.disk[0][1]))
            report.add(suite, result, survey.table(result))
        else:
            compare(suite, arguments, report)
    return bool(report.results)


def run_rows(names, arguments):
    """Return whether anything was measured."""
    settings = Settings(
        **{it.name: vars(arguments)[it.name] for it in dataclasses.fields(Settings)}
    )
    chosen = []
    for row in (row for name in names for row in TABLES.get(name) or [ROWS[name]]):
        if arguments.only not in row.title:
            continue
        if settings.disks_of(row.disk):
            chosen.append(row)
        else:
            print(f"Left out, for want of a {row.disk} disk: {row.title}\n")
    failed = [row.name for row in chosen if not rows.run(row, settings)]
    rows.gather(TABLES, settings.output)
    if failed:
        sys.exit(f"These rows failed: {', '.join(failed)}")
    return bool(chosen)


def main():
    arguments = parse_arguments()
    disks = [device for _, device in arguments.disk]
    question = f"Type 'erase' to erase {' '.join([arguments.pm, *disks])}: "
    if not arguments.erase and (not sys.stdin.isatty() or input(question) != "erase"):
        sys.exit("Nothing was touched.")

    names = arguments.suites or (ALL if arguments.full else QUICK)
    of_rows = [name for name in names if name in TABLES or name in ROWS]
    others = [name for name in names if name not in of_rows]
    measured = [others and run_suites(others, arguments), of_rows and run_rows(of_rows, arguments)]
    if not any(measured):
        sys.exit("Nothing was measured: no scenario fits --only and the disks.")


main()
