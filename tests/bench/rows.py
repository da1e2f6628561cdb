"""Rows: measurements that stand alone, and whose results are gathered over several runs."""

import json
import operator
import time
import traceback
from collections.abc import Callable
from dataclasses import asdict, dataclass

import results
from results import Ratio
from rig import Rig


@dataclass(frozen=True)
class Row:
    """`measure` takes a rig, and yields findings."""

    name: str
    title: str
    measure: Callable
    disk: str = "fast"


@dataclass(frozen=True)
class Finding:
    what: str
    value: str
    target: str = ""
    met: bool | None = None


BOUNDS = {"at least": operator.ge, "at most": operator.le, "over": operator.gt}


def finding(what, value, bound=None, limit=None):
    """`value` is a count, another number or a ratio. A ratio is `over` a limit only if it is so
    in every round."""
    if isinstance(value, Ratio):
        text, number = str(value), value.least if bound == "over" else value.median
    else:
        text, number = f"{value:,}" if isinstance(value, int) else results.short(value), value
    if not bound:
        return Finding(what, text)
    return Finding(what, text, f"{bound} {limit}", BOUNDS[bound](number, limit))


def against(rates, targets, what=""):
    """The first system's ratio to each of the others. `targets` has the least for some, by name."""
    (first, ours), *others = rates.items()
    for name, theirs in others:
        bound = ["at least", targets[name]] if name in targets else []
        title = ", ".join(filter(None, [what, f"{first} / {name}"]))
        yield finding(title, Ratio.of(ours, theirs), *bound)


HEADS = ["Figure", "Value", "Target", "Met"]


def cells(it):
    return [it.what, it.value, it.target, {True: "yes", False: "NO", None: ""}[it.met]]


def result_path(row, output):
    return output / "rows" / f"{row.name}.json"


def run(row, settings):
    """Return whether it ran to its end. A standard run replaces the row's last result."""
    print(f"## {row.name}: {row.title}\n", flush=True)
    start, findings, is_whole = time.monotonic(), [], True
    rig = Rig(row.name, row.disk, settings)
    try:
        with rig:
            for it in row.measure(rig):
                findings.append(it)
    except (RuntimeError, OSError):
        traceback.print_exc()
        findings.append(Finding("The run", "failed", "", False))
        is_whole = False
    seconds = round(time.monotonic() - start)
    summary = results.table(f"{row.name}, in {seconds} s", HEADS, map(cells, findings))
    print(*rig.details, summary, sep="\n", flush=True)

    if settings.is_standard():
        result = {"title": row.title, "label": settings.label, "seconds": seconds}
        result |= {"findings": list(map(asdict, findings)), "details": rig.details}
        path = result_path(row, settings.output)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result, indent=1))
    return is_whole


def gather(tables, output):
    """Writes a page for each suite, from the last result of each of its rows."""
    for suite, rows in tables.items():
        lines, details = [], []
        for row in rows:
            if not (path := result_path(row, output)).exists():
                lines.append([row.name, row.title, "", "not run", "", "", ""])
                continue
            result = json.loads(path.read_text())
            for index, it in enumerate(result["findings"]):
                names = ["", ""] if index else [row.name, row.title]
                lines.append([*names, *cells(Finding(**it)), "" if index else result["label"]])
            details += [f"## {row.name}, in {result['seconds']} s\n", *result["details"]]
        if details:
            page = [results.table(suite, ["Row", "Load", *HEADS, "Code"], lines), *details]
            (output / f"{suite}.md").write_text("\n".join(page))
