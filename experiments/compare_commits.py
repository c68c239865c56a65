"""Compare two commits by their verdicts, and by their counts of evaluations, Jacobians, factorisations and solves.

Both solve this checkout's problems. A commit's figures are kept in results/counts, so delete them if the problems or
the libraries change. The exit status is 1 if a suite has fewer right answers, or more wrong ones.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SUITES = ("small", "methods", "rescaled", "nist", "field", "layers")
CLEAR_CHANGE = 1.25  # in a count of a field problem; the other suites are judged by their sums


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True).stdout


def recorded(commit, suite):
    """Return the rows of a suite at a commit, or in the working tree for None."""
    name = "working-tree" if commit is None else git("rev-parse", "--short", f"{commit}^{{commit}}").decode().strip()
    path = ROOT / "results" / "counts" / f"{name}-{suite}.json"
    if commit is None or not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            if commit is not None:
                subprocess.run(["tar", "-x", "-C", folder], input=git("archive", commit, "newtonx"), check=True)
            command = [sys.executable, ROOT / "experiments" / "work_counts.py", suite, path]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": folder if commit else str(ROOT)}, check=True)
    return json.loads(path.read_text())


def totals(rows):
    """Return the numbers of right and of wrong answers, and the sum of each count."""
    verdicts = {name: sum(row["verdict"] == name for row in rows) for name in ("right", "wrong")}
    return verdicts | {name: sum(row[name] for row in rows) for name in rows[0] if name != "verdict"}


def changes(old, new):
    return ", ".join(f"{name} {old[name]} -> {new[name]}" for name in old if old[name] != new[name])


def report(suite, old, new):
    """Print a suite's totals and the cases that have clearly changed. Return whether its verdicts are worse."""
    before, after = totals(list(old.values())), totals(list(new.values()))
    print(f"{suite}, {len(old)} cases: " + ", ".join(f"{name} {before[name]:,} -> {after[name]:,}" for name in before))
    for case in old:
        pairs = [(old[case][name], new[case][name]) for name in old[case] if name != "verdict"]
        is_clear = suite == "field" and any(max(pair) > CLEAR_CHANGE * min(pair) for pair in pairs)
        if is_clear or old[case]["verdict"] != new[case]["verdict"]:
            print(f"  {case}: {changes(old[case], new[case])}", flush=True)
    return after["right"] < before["right"] or after["wrong"] > before["wrong"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", help="a commit")
    parser.add_argument("new", nargs="?", help="another (default: the working tree)")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    options, is_worse = parser.parse_args(), False
    for suite in options.suites:
        if old := recorded(options.old, suite):
            is_worse |= report(suite, old, recorded(options.new, suite))
        else:
            print(f"{suite}: left out. Set NEWTONX_NIST to the folder of its .dat files.")
    return int(is_worse)


if __name__ == "__main__":
    sys.exit(main())
