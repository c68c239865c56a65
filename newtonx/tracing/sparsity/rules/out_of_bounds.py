"""Tell a user's index that is out of range by mistake from one that is so by design."""

import linecache
import re

from newtonx.tracing import jaxprs
from newtonx.tracing.sparsity.index_sets import EMPTY_SETS, IndexSets
from newtonx.tracing.sparsity.interpreter import Operation
from newtonx.tracing.sparsity.rules.windows import Windows

# The JAX functions that take the user's indices as they are. Others, like `bincount`, overrun on purpose.
_INDEXING_CALL = re.compile(r"getitem|_IndexUpdateRef|\.op$|^op$|^(dynamic_|gather|scatter|segment_|take)")
_EXPLICIT_MODE = re.compile(r"\bmode\s*=|['\"]clip['\"]")
_LONGEST_STATEMENT = 10  # lines read in search of a mode; a heuristic


class IndexOperands:
    """Tells which operands of an equation can feed an index in the user's own code."""

    def __init__(self) -> None:
        self._has_indexing: dict[int, bool] = {}

    def __call__(self, equation: jaxprs.Equation) -> range:
        name, count = equation.primitive.name, len(equation.invars)
        if name in ("gather", "dynamic_slice", "dynamic_update_slice") or name.startswith("scatter"):
            first = 2 if name == "dynamic_update_slice" else 1
            return range(first, count if name.startswith("dynamic") else 2) if _site(equation) else range(0)
        return range(count if any(map(self._indexes, jaxprs.inner_jaxprs(equation))) else 0)

    def _indexes(self, jaxpr: jaxprs.Jaxpr) -> bool:
        if id(jaxpr) not in self._has_indexing:
            self._has_indexing[id(jaxpr)] = any(map(self, jaxpr.eqns))
        return self._has_indexing[id(jaxpr)]


def out_of_bounds_seed(operation: Operation, windows: Windows, effect: str) -> IndexSets:
    """Record an index out of range, and return the seed to follow if this is the line under investigation."""
    interpreter = operation.interpreter
    if windows.overrun is None and not (interpreter.inspected and windows.may_overrun):
        return EMPTY_SETS
    site = interpreter.memoize(operation.equation, "site", lambda: _site(operation.equation))
    if site is None:
        return EMPTY_SETS
    if windows.overrun is None:  # only following a loop step by step can tell
        interpreter.out_of_bounds.setdefault(site, "")
        return EMPTY_SETS
    index, length = windows.overrun
    where = f"index {index}" if index >= 0 else "an index before the start"
    interpreter.out_of_bounds.setdefault(
        site,
        f"uses {where} on an axis of length {length}. That is out of range, and JAX silently {effect}. Correct the "
        "index or, if it is meant, say so with a mode, as in x.at[i].get(mode='clip') or x.at[i].add(v, mode='drop').",
    )
    return interpreter.tracked_seed if site == interpreter.tracked_site else EMPTY_SETS


def _site(equation: jaxprs.Equation) -> str | None:
    """Return the user's line that indexes, or None if JAX chose the indices or the line names a mode."""
    called = None
    for frame in jaxprs.call_stack(equation):
        if jaxprs.is_jax_file(frame.file_name):
            called = frame.function_name
            continue
        statement = _statement(frame.file_name, frame.line_num)
        # A scatter drops and a mapped index clips whether or not they were asked to, so only the source can tell.
        has_mode = equation.primitive.name.startswith("scatter") or str(equation.params.get("mode")).endswith("CLIP")
        asked = has_mode and _EXPLICIT_MODE.search(statement)
        if called is None or not _INDEXING_CALL.search(called) or asked:
            return None
        return f"{frame.file_name}:{frame.line_num}" + (f": {statement}" if statement else "")
    return None


def _statement(path: str, first_line: int) -> str:
    """Return the source from a line to the one that closes its brackets."""
    text = ""
    for number in range(first_line, first_line + _LONGEST_STATEMENT):
        text += linecache.getline(path, number).strip()
        if sum(map(text.count, "([")) <= sum(map(text.count, ")]")):
            break
    return text
