"""Print a solve's history as it is made."""

import time
from typing import TextIO

from newtonx.nonlinear.history import Iteration


class Display:
    """A callback that prints each row of a history, under a header."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._started = stream, time.perf_counter()

    def __call__(self, row: Iteration) -> None:
        if row.step == 0:
            sizes = f"{'max |F|':>10}  {'|F|':>10}" if row.value is None else f"{'max |g|':>10}  {'f':>17}"
            print(f"step  {sizes}  {'|dx|':>10}  {'length':>9}  linear  seconds  method", file=self._stream)
        second = f"{row.residual_norm:10.3e}" if row.value is None else f"{row.value:17.10e}"
        step = f"{row.step_norm:10.3e}  {row.step_length:9.3g}  {row.linear_iterations or '':>6}" if row.step else ""
        seconds = time.perf_counter() - self._started
        line = f"{row.step:4}  {row.max_residual:10.3e}  {second}  {step:29}  {seconds:7.2f}"
        print(f"{line}  {'; '.join([row.method, *row.notes])}".rstrip(), file=self._stream, flush=True)
