#!/usr/bin/python3
"""Measure TPFS beside its peers, interleaved. This ERASES the devices that it is given."""

import argparse
import json
import statistics
import sys
from collections import defaultdict
from pathlib import Path

import ablations
import loads
import scale
from suites import SUITES
from systems import SYSTEMS, Devices, size_of

ALL = [*SUITES, "ablations", "scale"]


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large-pm", required=True, help="DAX device that holds every load")
    parser.add_argument("--small-pm", required=True, help="DAX device for tiers and journals")
    parser.add_argument("--disk", required=True, action="append", metavar="PROFILE=DEVICE")
    parser.add_argument("--output", required=True, type=Path, help="directory for the results")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default="", help="run the scenarios with this in their titles")
    parser.add_argument("--erase", action="store_true", help="do not ask before erasing")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(ALL)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(ALL):
        parser.error(f"no such suite: {', '.join(unknown)}")
    return arguments


def measure(scenario, devices, rounds):
    """Return each system's rates, under each of the scenario's titles."""
    results = defaultdict(lambda: defaultdict(list))
    for _ in range(rounds):
        for system in scenario.systems:
            with SYSTEMS[system](devices) as root:
                rates = scenario.load(root)
            for name, rate in rates.items() if isinstance(rates, dict) else [("", rates)]:
                results[", ".join(filter(None, [scenario.title, name]))][system].append(rate)
    return results


def table(title, rates):
    """Ratios are taken within each round, so that a slow moment affects both sides."""
    lines = [f"### {title}\n", "| System | Median | First / this | Spread |", "|---|--:|--:|--:|"]
    first = next(iter(rates.values()))
    for name, values in rates.items():
        pairs = zip(first, values, strict=True)
        ratios = [ours / theirs if theirs else float("inf") for ours, theirs in pairs]
        ratio = f"{statistics.median(ratios):.2f} | {min(ratios):.2f} to {max(ratios):.2f}"
        ratio = "|" if values is first else ratio
        lines.append(f"| {name} | {statistics.median(values):,.0f} | {ratio} |")
    return "\n".join(lines) + "\n"


def ablation_table(results):
    lines = ["### Ablations\n", "| Measure | Switch | On | Off |", "|---|---|--:|--:|"]
    lines += ["| {title} | {switch} | {on:.3f} | {off:.3f} |".format(**row) for row in results]
    return "\n".join(lines) + "\n"


def main():
    arguments = parse_arguments()
    disks = dict(disk.split("=", 1) for disk in arguments.disk)
    everything = " ".join([arguments.large_pm, arguments.small_pm, *disks.values()])
    if not arguments.erase and input(f"Type 'erase' to erase {everything}: ") != "erase":
        sys.exit("Nothing was touched.")

    def devices(profile):
        return Devices(arguments.large_pm, arguments.small_pm, disks[profile])

    results, tables = {}, []

    def record(title, result, text):
        results[title] = result
        tables.append(text)
        print(text, flush=True)
        (arguments.output / "results.json").write_text(json.dumps(results, indent=1))
        (arguments.output / "results.md").write_text("\n".join(tables))

    loads.build()
    for suite in arguments.suites or ALL:
        if suite == "ablations":
            result = ablations.measure_all(devices(next(iter(disks))))
            record(suite, result, ablation_table(result))
            continue
        if suite == "scale":
            result = scale.measure_all(devices(next(iter(disks))))
            record(suite, result, scale.table(result))
            continue
        for scenario in SUITES[suite](size_of(arguments.small_pm)):
            if scenario.disk in disks and arguments.only in scenario.title:
                measured = measure(scenario, devices(scenario.disk), arguments.rounds)
                for title, rates in measured.items():
                    record(title, rates, table(title, rates))


main()
