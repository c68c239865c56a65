"""Time one whole Newton step at a new point (evaluate, differentiate, solve), beside the alternatives."""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from experiments.contenders import CONTENDERS, PEERS, WORKLOADS
from experiments.workers import StepTimer, Worker, WorkerError
from newtonx.cli.plots import new_figure, save_figure

BURST = 4  # steps in a row, of which the first only wakes the process
SLOW = 1.0  # seconds a step, from which a contender is timed in the first rounds only


def measure(workload, contenders, rounds, time_limit):
    """Contenders take turns at the same points, so that a noisy machine slows them all alike."""
    x0 = np.asarray(workload.build()[1])
    rng = np.random.default_rng(0)
    rows = {name: {"workload": workload.title, "contender": name} for name in contenders}
    workers, first_steps, seconds = {}, {}, {name: [] for name in contenders}
    for name in contenders:
        try:
            worker = Worker(StepTimer, name, workload)
            (rows[name]["first_seconds"],), first_steps[name], _ = worker.call("steps", [x0], time_limit=time_limit)
            workers[name] = worker
        except WorkerError as error:
            rows[name]["failure"] = str(error)
    for turn in range(rounds):
        points = [x0 + 1e-3 * rng.uniform(-1, 1, x0.shape) for _ in range(BURST if x0.size > 100 else 100 * BURST)]
        for name, worker in list(workers.items()):
            is_slow = bool(seconds[name]) and min(seconds[name]) > SLOW
            if is_slow and turn > 1:
                continue
            time.sleep(0.05)  # the threads of the one before are still spinning
            own = points[:1] if is_slow else points
            try:
                times, _, rows[name]["peak_bytes"] = worker.call("steps", own, time_limit=time_limit * len(own))
                seconds[name] += times if is_slow else times[1:]
            except WorkerError as error:
                rows[name]["failure"] = str(error)
                del workers[name]
    for name, worker in workers.items():
        worker.close()
        rows[name]["warm_seconds"] = float(np.median(seconds[name]))
        if "baseline" in workers:
            exact = first_steps["baseline"].ravel()
            rows[name]["ratio"] = float(np.median(seconds[name]) / np.median(seconds["baseline"]))
            rows[name]["error"] = float(np.linalg.norm(first_steps[name].ravel() - exact) / np.linalg.norm(exact))
    return list(rows.values())


def table_of(rows):
    table = Table("", "warm ms", "/ baseline", "first step, s", "peak MB", "error", title=rows[0]["workload"], box=None)
    for row in rows:
        if "failure" in row:
            table.add_row(row["contender"], row["failure"])
            continue
        table.add_row(
            row["contender"],
            f"{1e3 * row['warm_seconds']:,.2f}",
            f"{row['ratio']:.2f}" if "ratio" in row else "",
            f"{row['first_seconds']:.2f}",
            f"{row['peak_bytes'] / 1e6:,.0f}",
            f"{row['error']:.0e}" if "error" in row else "",
        )
    return table


def plot(rows, path):
    titles = list(dict.fromkeys(row["workload"] for row in rows))
    figure = new_figure(3.2 * len(titles), 2.8)
    for axes, title in zip(figure.subplots(1, len(titles), sharey=True, squeeze=False)[0], titles, strict=True):
        own = [row for row in rows if row["workload"] == title]
        times = [1e3 * row.get("warm_seconds", np.nan) for row in own]
        axes.barh(range(len(own)), times, color=["0.6" if row["contender"] in PEERS else "C1" for row in own])
        for place, ms in enumerate(times):
            text = "no result" if np.isnan(ms) else f"{ms:,.0f}" if ms > 50 else f"{ms:.2g}"
            axes.text(0.98, place, text, ha="right", va="center", transform=axes.get_yaxis_transform())
        axes.set(title=title, xlabel="ms for a warm step", xscale="log", ylim=(len(own) - 0.5, -0.5))
        axes.set_xlim(np.nanmin(times) / 3, np.nanmax(times) * 10)
        axes.set_yticks(range(len(own)), [row["contender"] for row in own])
    save_figure(figure, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS)[:4])
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--time-limit", type=float, default=45, help="seconds for one step (default: 45)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the figures too")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the warm times")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.workloads:
        own = measure(WORKLOADS[name], arguments.contenders, max(arguments.rounds, 1), arguments.time_limit)
        Console().print(table_of(own), "")
        rows += own
    if arguments.json:
        arguments.json.write_text(json.dumps(rows, indent=2))
    if arguments.plot:
        plot(rows, arguments.plot)


if __name__ == "__main__":
    main()
