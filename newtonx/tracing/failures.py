"""Turn an exception from JAX into a message with the user's line and a remedy."""

import contextlib
import os
import re
import traceback
from collections.abc import Iterator

import jax

from newtonx._support.naming import counted
from newtonx.errors import TracingError
from newtonx.tracing import jaxprs

_OWN_DIRECTORY = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SCIPY_SPARSE = os.path.join("scipy", "sparse", "")

_FIXED_SHAPE = "Shapes must not depend on values: keep every element and mask with jnp.where(mask, x, 0)."
_REMEDY_BY_TYPE = (
    (
        jax.errors.TracerArrayConversionError,
        "A NumPy or SciPy function was given a traced array. Use jax.numpy or jax.scipy instead (jnp.sin for "
        "numpy.sin), and index a NumPy array by a traced value as jnp.asarray(a)[i].",
    ),
    (
        jax.errors.TracerBoolConversionError,
        "A Python `if`, `while`, `and`, `or`, `max` or `min` read a traced value. "
        "Use jnp.where, jnp.maximum, jax.lax.cond or jax.lax.while_loop instead.",
    ),
    (jax.errors.NonConcreteBooleanIndexError, f"An array was indexed by a traced boolean mask. {_FIXED_SHAPE}"),
    (
        jax.errors.TracerIntegerConversionError,
        "A traced value was used as a Python integer. Index a jax.numpy array rather than a list, "
        "and loop with jax.lax.fori_loop rather than range.",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "A traced value was needed as a Python number, as by math.sin, float() or a size. "
        f"Use jax.numpy instead (jnp.sin for math.sin). {_FIXED_SHAPE}",
    ),
)
_REMEDY_BY_PHRASE = (
    ("item assignment", "JAX arrays cannot be changed in place. Write y = y.at[i].set(value) for y[i] = value."),
    (
        "setting an array element with a sequence",
        "A traced value was stored in a NumPy array. Start from jnp.zeros and write y = y.at[i].set(value).",
    ),
    ("can be converted to python scalars", "Use jax.numpy rather than math or float() (jnp.sin for math.sin)."),
    ("positional argument", "Give the function one parameter for each of its arguments, in order."),
    ("float32", "A float32 array meets a float64 one. Outside a stage jax.numpy makes float32, so use NumPy there."),
    ("shape", "Check the shapes of the arrays that meet there."),
)
_GENERAL_REMEDY = "The function must be one that jax.jit accepts."
_MISTAKES = [remedy for phrase, remedy in _REMEDY_BY_PHRASE if phrase in ("positional argument", "float32", "shape")]
_SPARSE_REMEDY = (
    "A SciPy sparse matrix met a traced array. Make the matrix an argument of the function or of the stage, and it "
    "becomes one of JAX's. For a plain function f(x, A), pass it in `args`, as args=(A,)."
)
_LABELLED = re.compile(r"\b(pandas|xarray)\W(core|Series|DataFrame|Index)\b|ArrayData|__jax_array__")
_LABELLED_REMEDY = "A pandas or xarray object met a traced array. Convert it first, by its `to_numpy()`."
MASK_REMEDY = (
    "A mask is kept by arithmetic, indexing, `.sum()` and `.mean()`, but not by JAX's functions, and filled elements "
    "would count as data. Select the unmasked points first: keep = ~np.ma.getmaskarray(y), and then use y.data[keep] "
    "and likewise the other data."
)
NUMPY_REMEDY = "This call takes only functions that JAX can trace."


@contextlib.contextmanager
def numpy_remedy(remedy: str) -> Iterator[None]:
    """Let a failure to trace in this block say how the entry point takes NumPy code."""
    try:
        yield
    except TracingError as error:
        error.args = (str(error).replace(NUMPY_REMEDY, f"To keep NumPy code as it is, {remedy}"),)
        raise


def tracing_failure(error: Exception, label: str, shapes: list[tuple[int, ...]]) -> TracingError:
    """Return the error to raise when the user's function raised `error` on arguments of these shapes."""
    remedies = [remedy for kind, remedy in _REMEDY_BY_TYPE if isinstance(error, kind)]
    remedies += [remedy for phrase, remedy in _REMEDY_BY_PHRASE if phrase in str(error).lower()]
    files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
    is_sparse = any(_SCIPY_SPARSE in file and "linalg" not in file for file in files)
    if is_sparse or re.search(r"\b(csr|csc|coo|dia|bsr|lil|dok)_(array|matrix)\b", str(error)):
        remedies.insert(0, _SPARSE_REMEDY)
    if re.search(r"masked array|Masked(Data|Traced)", str(error)):
        remedies.insert(0, MASK_REMEDY)
    elif _LABELLED.search(" ".join([str(error), *files])):
        remedies.insert(0, _LABELLED_REMEDY)
    is_mistake = bool(remedies) and remedies[0] in _MISTAKES  # which NumPy would refuse too
    given = counted(len(shapes), "argument")
    if shapes:
        given += f" of shape {', '.join(map(str, shapes))}"
    return TracingError(
        f"Cannot trace {label}, called with {given}. {remedies[0] if remedies else _GENERAL_REMEDY}"
        f"{'' if is_mistake else ' ' + NUMPY_REMEDY}"
        f"{_users_line(error)}\n  {summarize(error)}"
    )


def differentiation_failure(label: str, forward: Exception | None, reverse: Exception) -> TracingError:
    """Return the error for when neither mode works. `forward` is None if a `custom_vjp` rules that mode out."""
    if forward is None:
        return TracingError(
            f"Cannot differentiate {label}: its jax.custom_vjp rules out forward mode, and reverse mode failed. "
            "Write the rule as a jax.custom_jvp, replace any while_loop by a scan or a fori_loop with fixed bounds, "
            f"or put the two in separate stages.{_users_line(reverse)}\n  {summarize(reverse)}"
        )
    return TracingError(
        f"Cannot differentiate {label} in either mode. Give the operation that has no derivative a rule with "
        "jax.custom_jvp, or wrap its input in jax.lax.stop_gradient if it is to count as constant."
        f"{_users_line(forward)}\n  {summarize(forward)}"
    )


def summarize(error: Exception) -> str:
    """Return the type of an exception and the first line of its message."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


def is_users_file(path: str) -> bool:
    """Return whether a file lies outside Python, JAX, newtonx and the installed packages."""
    installed = "site-packages" in path or path.startswith(("<frozen", os.path.dirname(os.__file__)))
    return not (installed or jaxprs.is_jax_file(path) or path.startswith(_OWN_DIRECTORY))


def _users_line(error: Exception) -> str:
    """Return the line of a message that shows where the user's code raised `error`, or ""."""
    frames = traceback.extract_tb(error.__traceback__)
    # The user's model may itself be an installed package.
    candidates = [frame for frame in frames if is_users_file(frame.filename)] or [
        frame for frame in frames if not jaxprs.is_jax_file(frame.filename) and _OWN_DIRECTORY not in frame.filename
    ]
    if not candidates:
        return ""
    frame = candidates[-1]
    return f"\n  at {frame.filename}:{frame.lineno}" + (f": {frame.line}" if frame.line else "")
