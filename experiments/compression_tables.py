"""Set the passes of `nx.compress`, at its default effort, beside those in the papers' tables."""

import argparse
import os
import time
from pathlib import Path

import numpy as np

import newtonx as nx

# Hossain (1998), table 3.4: groups by DSM, and groups in the direct cover without the one that it does not need.
CANNES = {
    "can_24": (9, 9),
    "can_144": (15, 14),
    "can_161": (17, 16),
    "can_187": (12, 12),
    "can_229": (13, 14),
    "can_256": (83, 27),
    "can_268": (37, 28),
    "can_292": (35, 18),
    "can_445": (13, 16),
    "can_634": (28, 26),
    "can_715": (105, 22),
    "can_838": (32, 36),
    "can_1054": (35, 28),
    "can_1072": (35, 28),
}
SMTAPE = ("abb313", "ash219", "ash331", "ash608", "ash958", "will199")
PUBLISHED = {
    "columns": {name: row[0] for name, row in CANNES.items()} | dict(zip(SMTAPE, (10, 4, 6, 6, 6, 7), strict=True)),
    "bidirectional": {name: row[1] for name, row in CANNES.items()},
    "segments": dict(zip(SMTAPE, (9, 4, 4, 4, 4, 7), strict=True)),
    "substitution": dict(zip(SMTAPE, (9, 3, 4, 4, 4, 6), strict=True)) | {"impcol_b": 9, "impcol_e": 20},
    "newsam-ramsdell": {"west0067": 6, "gre_1107_pattern": 7, "west0381": 25},
}
UNPUBLISHED = ("bidirectional-substitution", "star", "acyclic")


def measure(path, method):
    """Passes, bound, seconds, and the largest error in recovering entries of size one."""
    matrix = nx.read_matrix(path)
    matrix.data = np.random.default_rng(0).uniform(-1, 1, matrix.nnz)
    if method in ("star", "acyclic"):
        matrix = (matrix + matrix.T) / 2
    nx.compress(matrix, method, effort=0.01)  # compiles
    started = time.perf_counter()
    c = nx.compress(matrix, method)
    seconds = time.perf_counter() - started
    error = abs(c.recover(matrix @ c.forward_seed, c.reverse_seed.T @ matrix) - matrix).max()
    return c.passes, c.lower_bound, seconds, error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=Path, default=os.environ.get("NEWTONX_MATRICES"), help="their folder")
    folder = parser.parse_args().matrices or parser.error("give --matrices, or set NEWTONX_MATRICES")
    print("| Method | Matrix | Published | newtonx | Lower bound | Slowest, s | Error |\n" + "|---" * 7 + "|")
    for method, published in (PUBLISHED | {method: dict.fromkeys(CANNES, 0) for method in UNPUBLISHED}).items():
        groups = {"14 `can_*`, in all": [name for name in published if name in CANNES]}
        groups |= {name.removesuffix("_pattern"): [name] for name in published if name not in CANNES}
        for title, names in groups.items():
            if names:
                passes, bounds, seconds, errors = zip(
                    *(measure(folder / f"{n}.mtx", method) for n in names), strict=True
                )
                counts = sum(published[name] for name in names) or "", sum(passes), sum(bounds)
                cells = method, title, *counts, f"{max(seconds):.2f}", f"{max(errors):.0e}" if max(errors) else 0
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
