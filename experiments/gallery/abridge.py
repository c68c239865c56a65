"""Shorten what the command line prints, and put `...` for whatever depends on the machine."""

import re

MAX_ROWS = 6
MIN_REDUCTION = 1e-6  # below this share of the first residual, rounding errors may reach the digits that are shown
MAX_SURE_STEPS = 15  # a longer run may take another path on another machine
ROUNDING_LEVEL = 1e-12
NUMBER = r"\d+\.?\d*(?:e[+-]\d+)?"


def abridged(printed):
    lines = printed.splitlines()
    return "".join(f"{line}\n" for line in (_solve(*lines) if lines[0].startswith("step") else _follow(*lines)))


def _follow(*lines):
    return [re.sub(NUMBER, lambda number: _fewer_digits(number[0]).rjust(len(number[0])), line) for line in lines]


def _solve(header, *lines):
    """Krylov methods amplify rounding errors, so nothing after the first step that iterates is sure to repeat."""
    rows = [line for line in lines if re.match(r" *\d+  ", line)]
    *unknowns, verdict = lines[len(rows) :]
    start, end = re.search("  linear", header).span()
    iterated = [step for step, row in enumerate(rows) if row[start:end].strip()]
    residuals = [float(row.split()[1]) for row in rows]
    last = min([MAX_ROWS - 1, *iterated])
    shown = [row[:start] for step, row in enumerate(rows[: last + 1]) if residuals[step] > MIN_REDUCTION * residuals[0]]
    if iterated or len(rows) - 1 > MAX_SURE_STEPS:
        verdict = re.sub(r"in \d+ step", "in ... step", verdict)
    return [*_table(header[:start], shown), "...", *map(_unknown, unknowns), _verdict(verdict)]


def _fewer_digits(text):
    return re.sub(r"(\.\d{5})\d{2,}", r"\1...", text)


def _table(header, rows):
    titles = re.split(r"\s{2,}", header)
    cells = [titles, *(_fewer_digits(row).split() for row in rows)]
    cells = [row + [""] * (len(titles) - len(row)) for row in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([*map(str.rjust, row, widths), "..."]) for row in cells]


def _unknown(line):
    """Hide an array with an entry that is zero but for rounding, since that decides how NumPy prints all of it."""
    name, _, value = line.partition(" = ")
    return _fewer_digits(line) if all(map(_is_sure, re.findall(NUMBER, value))) else f"{name} = ..."


def _verdict(line):
    line = re.sub(r"(the largest \w+ is) .*", r"\1 ...", line)
    return re.sub(rf"(?<=minimum of ){NUMBER}", lambda f: _fewer_digits(f[0]) if _is_sure(f[0]) else "...", line)


def _is_sure(number):
    return float(number) >= ROUNDING_LEVEL
