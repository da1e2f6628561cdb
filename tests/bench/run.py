#!/usr/bin/python3
"""Measure TPFS beside its peers, interleaved. This ERASES the devices that it is given."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path

import ablations
import chart
import loads
import memory
import scale
import systems
from devices import Devices, size_of, wipe
from filebench import Filebench
from results import Comparison, verdict_table
from suites import SUITES

# These measure TPFS alone, once.
SURVEYS = {module.__name__: module for module in [memory, ablations, scale]}
ALL = [*SUITES, *SURVEYS]
QUICK = ["targets", "memory"]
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
    add("--rounds", type=int, default=3)
    add("--only", default="", help="run the scenarios with this in their titles")
    add("--full", action="store_true", help=f"run every suite; default: {', '.join(QUICK)}")
    add("--erase", action="store_true", help="do not ask before erasing")
    add("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(ALL)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(ALL):
        parser.error(f"no such suite: {', '.join(unknown)}")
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
    disks, verdicts = dict(arguments.disk), []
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


def main():
    arguments = parse_arguments()
    disks = [device for _, device in arguments.disk]
    question = f"Type 'erase' to erase {' '.join([arguments.pm, *disks])}: "
    if not arguments.erase and (not sys.stdin.isatty() or input(question) != "erase"):
        sys.exit("Nothing was touched.")
    if not arguments.filebench:
        print("filebench's workloads are left out, since no checkout was named.\n")

    loads.build()
    # Otherwise the first system to touch a page of emulated PM would pay for that.
    wipe(arguments.pm, systems.LARGE_PM)
    report = Report(arguments.output)
    for suite in arguments.suites or (ALL if arguments.full else QUICK):
        if survey := SURVEYS.get(suite):
            result = survey.measure_all(Devices(arguments.pm, disks[0]))
            report.add(suite, result, survey.table(result))
        else:
            compare(suite, arguments, report)
    if not report.results:
        sys.exit("Nothing was measured: no scenario fits --only, the disks and --rounds.")


main()
