"""Time whole solves of the problems in `problems/field`, beside the ordinary way to solve each.

"peer" is that way, "plain" is newtonx on the problem as one function, and "declared" is newtonx on its declared stages.
Each runs in its own process. The table goes to standard output as Markdown, and `problems/field/README.md` explains it.
"""

import argparse
import json
import statistics
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from experiments.field.cases import CASES, FIELD_CASES, FURTHER_CASES, REAL_NETWORKS, SCALING_CASES
from experiments.field.contender import CONTENDERS, Contender
from experiments.workers import Worker, WorkerError

GROUPS = {"field": FIELD_CASES, "further": FURTHER_CASES}
RATIOS = {"first_ratio": "first_seconds", "warm_ratio": "warm_seconds", "memory_ratio": "peak_mb"}
COLUMNS = {
    "case": ("Case", ""),
    "unknowns": ("Unknowns", ","),
    "contender": ("Contender", ""),
    "first_seconds": ("First, s", ".2f"),
    "warm_seconds": ("Warm, s", ".3g"),
    "peak_mb": ("Peak MB", ",.0f"),
    "first_ratio": ("First / peer", ".2f"),
    "warm_ratio": ("Warm / peer", ".2f"),
    "memory_ratio": ("Memory / peer", ".2f"),
    "residual": ("Residual", ".0e"),
    "distance": ("Distance", ".0e"),
}


def measure(case, contender, options):
    """Return one contender's figures, and its answer or None."""
    worker, figures = Worker(Contender, case, contender, memory_limit=1e9 * options.memory_limit), {}

    def call(method):
        return worker.call(method, time_limit=options.time_limit)

    try:
        figures["unknowns"] = call("unknowns")
        figures["first_seconds"] = call("time_solve")
        warm = [call("time_solve")]
        while len(warm) < options.repeats and sum(warm) < options.warm_seconds:
            warm.append(call("time_solve"))
        x, peak, residual = call("result")
        if not np.isfinite(residual):
            raise WorkerError("the residual is not finite")
        return figures | {"warm_seconds": min(warm), "peak_mb": peak / 1e6, "residual": residual}, x
    except WorkerError as error:
        return figures | {"failure": str(error)}, None
    finally:
        worker.close()


def race(name, case, options):
    """Yield a row for each contender that the case has, the peer's first."""
    peer = peer_x = None
    for contender in CONTENDERS:
        if contender not in options.contenders or (contender == "declared" and not case.has_program):
            continue
        figures, x = measure(case, contender, options)
        if contender == "peer":
            peer, peer_x = figures, x
        elif x is not None and peer_x is not None:
            figures |= {ratio: figures[key] / peer[key] for ratio, key in RATIOS.items()}
            figures["distance"] = float(np.abs(x - peer_x).max() / np.abs(peer_x).max())
        is_synthetic = name in REAL_NETWORKS and "network" not in case.options
        yield {"case": name, "contender": contender, "synthetic_network": is_synthetic} | figures


def geometric_means(rows):
    """Yield the mean ratios of each group of cases and each contender. The label shows if failures are left out."""
    for group, cases in GROUPS.items():
        for contender in CONTENDERS[1:]:
            own = [row for row in rows if row["case"] in cases and row["contender"] == contender]
            if compared := [row for row in own if "warm_ratio" in row]:
                means = {ratio: statistics.geometric_mean(row[ratio] for row in compared) for ratio in RATIOS}
                label = f"Geometric mean, {len(compared)} of {len(own)} {group} cases"
                yield {"case": label, "contender": contender} | means


def markdown_row(row):
    cells = {key: format(row[key], spec) if key in row else "" for key, (_, spec) in COLUMNS.items()}
    cells["case"] += ", synthetic" if row.get("synthetic_network") else ""
    cells["warm_seconds"] = row.get("failure", cells["warm_seconds"]).replace("|", r"\|")
    return f"| {' | '.join(cells.values())} |"


def chosen_cases(options):
    """Return the cases by name, at the chosen scale, and on the real networks if their folder is named."""
    from problems.field import networks  # here, since each contender's process imports this file too

    words = options.cases or (CASES if options.scale == 1 else SCALING_CASES)
    cases = {name: CASES[name].scaled(options.scale) for word in words for name in GROUPS.get(word, [word])}
    if options.scale == 1 and (folder := networks.named_folder(options.networks)):
        for name in cases.keys() & REAL_NETWORKS.keys():
            networks.read_network(networks.find_network(REAL_NETWORKS[name], folder))  # to fail before any timing
            cases[name] = replace(cases[name], options={"network": REAL_NETWORKS[name], "folder": folder})
    return cases


def positive(text):
    if not 0 < float(text) < np.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text}")
    return float(text)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=[*CASES, *GROUPS], metavar="CASE", help="any of %(choices)s")
    add("--contenders", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    add("--networks", metavar="FOLDER", help="of real networks (default: $NEWTONX_NETWORKS, or else synthetic ones)")
    add("--scale", type=positive, default=1, help=f"times the unknowns; without --cases, of {', '.join(SCALING_CASES)}")
    add("--repeats", type=int, default=5, help="the most warm solves (default: 5)")
    add("--warm-seconds", type=float, default=5, help="start no further warm solve after this long (default: 5)")
    add("--time-limit", type=positive, help="seconds for one solve (default: 75, times any scale above 1)")
    add("--memory-limit", type=positive, default=12, help="GB for one contender, on Linux (default: 12)")
    add("--json", type=Path, metavar="FILE", help="save the figures too")
    options = parser.parse_args(arguments)
    options.time_limit = options.time_limit or 75 * max(options.scale, 1)
    rows = []

    def save():
        if options.json:
            report = {"scale": options.scale, "rows": rows, "geometric_means": list(geometric_means(rows))}
            options.json.write_text(json.dumps(report, indent=2))

    try:
        cases = chosen_cases(options)
        save()
    except (ValueError, OSError) as error:
        parser.error(str(error))
    print(f"| {' | '.join(title for title, _ in COLUMNS.values())} |\n{'|---' * len(COLUMNS)}|", flush=True)
    for name, case in cases.items():
        for row in race(name, case, options):
            rows.append(row)
            print(markdown_row(row), flush=True)
            save()
    for row in geometric_means(rows):
        print(markdown_row(row))


if __name__ == "__main__":
    main()
