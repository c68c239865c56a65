"""Parse the command line and report errors. Commands are imported when they run, so that `--help` is instant."""

import argparse
import contextlib
import importlib
import itertools
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from newtonx import __version__
from newtonx._support import ranks
from newtonx.cli.interrupts import Interrupts
from newtonx.cli.output import print_json, with_flags
from newtonx.errors import InputError, MissingExtraError, NewtonxError, NewtonxWarning, RankError

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141  # as argparse exits, and 128 plus SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, which is `sys.argv[1:]` by default, and return its exit status."""
    with Interrupts() as interrupts:
        try:
            status = _start(list(sys.argv[1:] if argv is None else argv), interrupts)
            interrupts.acknowledge()
            if status == INTERRUPTED or not interrupts.was_pressed:
                return status
        except BaseException as error:
            interrupts.acknowledge()
            if not (interrupts.was_pressed or isinstance(error, KeyboardInterrupt)):
                raise
        if ranks.is_reporting_rank():
            print("interrupted", file=sys.stderr)
        return INTERRUPTED


def _start(words: list[str], interrupts: Interrupts) -> int:
    """Set up MPI and warnings, then parse and run the command. With a PETSc solver, only rank 0 prints."""
    solvers = [value for flag, value in itertools.pairwise(words) if flag == "--solver"]
    solvers += [word.removeprefix("--solver=") for word in words if word.startswith("--solver=")]
    is_shared = any("petsc" in solver.lower() for solver in solvers)
    with contextlib.ExitStack() as stack:
        if is_shared:
            with contextlib.suppress(MissingExtraError):  # the solver will say so
                ranks.petsc()
        if is_shared and ranks.rank_and_size()[0]:
            silence = stack.enter_context(open(os.devnull, "w"))
            stack.enter_context(contextlib.redirect_stdout(silence))
            stack.enter_context(contextlib.redirect_stderr(silence))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", NewtonxWarning)
        try:
            arguments = _parser().parse_args(words, argparse.Namespace(interrupts=interrupts))
        except SystemExit as stop:
            if "--json" in words and isinstance(stop.__cause__, InputError):
                _print_json_error(stop.__cause__, str(stop.__cause__))
            raise
        warnings.showwarning = lambda text, *_, **__: print(f"warning: {with_flags(text, arguments)}", file=sys.stderr)
        return _run(arguments)


def _run(arguments: argparse.Namespace) -> int:
    """Import and run the command, and turn an expected error into one line and an exit status."""
    status = None
    try:
        status = importlib.import_module(f"newtonx.cli.{arguments.command}").run(arguments)
        if failure := ranks.leave():
            raise RankError(failure)
        return status
    except BrokenPipeError:  # as in `newtonx solve ... | head`; Python would complain again when it flushes
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except Exception as error:
        if arguments.interrupts.was_pressed:  # the error is only what the interrupt was turned into
            raise
        failure = ranks.leave(error)
        is_expected, message = failure or isinstance(error, NewtonxError), with_flags(failure or error, arguments)
        if is_expected and status is None and getattr(arguments, "json", False):
            _print_json_error(RankError(failure) if failure else error, message)
        if arguments.traceback or not is_expected:
            raise
        print(f"error: {message}", file=sys.stderr)
        return BAD_INPUT


def _print_json_error(error: Exception, message: str) -> None:
    """Print the report of a command that could not run, under the keys that `solve` uses."""
    kind = next(kind.__name__ for kind in type(error).__mro__ if kind.__module__ == "newtonx")
    print_json({"success": False, "status": "bad input", "message": message, "error": None, "exception": kind})


class _CommandParser(argparse.ArgumentParser):
    """A parser whose exit after an error has that error as its cause."""

    def error(self, message: str) -> NoReturn:
        try:
            super().error(message)
        except SystemExit as stop:
            raise stop from InputError(message)


def _parser() -> argparse.ArgumentParser:
    """Build the parser of all the commands."""
    parser = _CommandParser(prog="newtonx", description="Newton steps for structured nonlinear systems.")
    parser.add_argument("--version", action="version", version=f"newtonx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, epilog: str | None = None) -> argparse.ArgumentParser:
        """Add a command that takes a model file."""
        sub = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog, allow_abbrev=False)
        sub.add_argument("model", type=Path, help="a Python file whose build(**options) returns (program, x0)")
        sub.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="pass an option to build()")
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        return sub

    solve = command(
        "solve",
        "find a root, or the minimum of a scalar objective",
        "The exit status is 0 on success, 1 if the solve fails, 2 for bad input.",
    )
    solve.add_argument("--tol", type=float, help="bound on the largest residual or slope (default: as in nx.solve)")
    solve.add_argument("--max-steps", type=int, default=1000, help="the most steps (default: 1000)")
    solve.add_argument("--method", help='a method, such as dogleg or "Watchdog(patience=20)" (default: all in turn)')
    kind = solve.add_mutually_exclusive_group()
    kind.add_argument("--lifted", action="store_true", help="iterate on the stages too")
    kind.add_argument("--least-squares", action="store_true", help="minimise |F|, for more equations than unknowns")
    kind.add_argument("--minimize", action="store_true", help="minimise a scalar output even of one unknown")
    solve.add_argument(
        "--solver", default="auto", help="a linear solver, such as sparse-lu or \"SparseLU(ordering='natural')\""
    )
    solve.add_argument("--summary", action="store_true", help="first show the stages, as inspect does")
    solve.add_argument("--json", action="store_true", help="print one JSON object instead of a table")
    solve.add_argument("--output", type=Path, metavar="FILE", help="save x: .npy for one array, .npz for all by name")

    follow = command(
        "follow",
        "follow a branch of roots through its folds, as a parameter varies",
        "The exit status is 0 if the branch leaves the span or closes, 1 if it ends otherwise, 2 for bad input.",
    )
    follow._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # argparse would take -1e-3 for a flag
    follow.add_argument("--parameter", required=True, metavar="NAME", help="a scalar parameter or argument to vary")
    follow.add_argument(
        "--span", type=float, nargs=2, metavar=("FROM", "TO"), help="its interval (default: upwards from its own value)"
    )
    follow.add_argument("--start", type=float, help="its value at the first point (default: FROM)")
    follow.add_argument("--max-points", type=int, default=500, help="the most points (default: 500)")
    follow.add_argument("--max-step", type=float, help="the largest change of the parameter in a step")
    follow.add_argument("--solver", default="auto", help="a linear solver, as for solve")
    follow.add_argument("--json", action="store_true", help="print one JSON object instead of a table")
    follow.add_argument("--output", type=Path, metavar="FILE", help="save the parameter and x by name, to a .npz file")
    _add_plot(follow, "the branch", "branch.png")

    inspect = command("inspect", "show the stages, their sparsity, and the plan of the default solver")
    _add_plot(inspect, "the extended Jacobian", "extended_jacobian.png")

    compare = command("compare", "time every applicable linear solver on the Newton step at x0")
    compare.add_argument("--solver", action="append", default=[], help="try only this one; may be repeated")
    compare.add_argument("--rtol", type=float, default=1e-8, help="for the iterative solvers (default: 1e-8)")
    compare.add_argument("--time-limit", type=float, default=10, help="seconds for each solver (default: 10)")
    compare.add_argument("--json", action="store_true", help="print one JSON object instead of a table")
    _add_plot(compare, "times and factor sizes", "comparison.png")

    purpose = "count the AD passes that each compression method needs for a matrix"
    color = commands.add_parser("color", help=purpose, description=purpose, allow_abbrev=False)
    color.add_argument("matrix", type=Path, help="a Matrix Market, Harwell-Boeing, Rutherford-Boeing or .npz file")
    color.add_argument("--method", action="append", default=[], help="try only this one; may be repeated")
    color.add_argument("--effort", type=float, help="scales the work of each search (default: 1)")
    color.add_argument("--json", action="store_true", help="print one JSON object instead of a table")
    color.add_argument("--traceback", action="store_true", help="show where an error arose")
    _add_plot(color, "the coloured pattern", "coloring.png")
    return parser


def _add_plot(parser: argparse.ArgumentParser, what: str, default: str) -> None:
    purpose = f"draw {what} (default file: {default})"
    parser.add_argument("--plot", nargs="?", type=Path, const=Path(default), metavar="FILE", help=purpose)
