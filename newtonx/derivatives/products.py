"""The derivatives of a function that need no pattern: its products, linearised once a point, and its dense Jacobian."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from newtonx._support.memory import memory_limit
from newtonx._support.vectors import first_non_finite
from newtonx.derivatives.seeded import BATCH_ELEMENTS
from newtonx.derivatives.separate_rows import SeparateRows
from newtonx.errors import EvaluationError, NonFiniteError, TracingError
from newtonx.linear.jacobians.form import Product, Way, WayFailedError
from newtonx.tracing import cached_property, double_precision, jaxprs
from newtonx.tracing.compilation import jit
from newtonx.tracing.operation_count import operation_count

_TAPE_SHARE = 0.125  # of the memory limit, beyond which each product evaluates the function anew; a heuristic
_LEAST_ROW_WORK = 1e6  # of the forward passes, from which a look for separate rows repays its tracing; a heuristic

Flat = Callable[[jax.Array], jax.Array]
Kernel = Callable[..., Any]


class CompiledDerivatives:
    """The compiled derivatives of `function(x, operands)` by the flat vector x. Each kernel is made on first use.

    `operands` are arrays like those of every later call. `widest` is the size of the largest array in one pass, and
    `unavailable` collects the ways for which JAX proves to lack a mode.
    """

    def __init__(
        self,
        function: Callable[[jax.Array, Sequence[Any]], jax.Array],
        size: int,
        operands: Sequence[Any],
        widest: int,
        unavailable: set[Way],
    ) -> None:
        self._function, self._size, self._widest, self._unavailable = function, size, widest, unavailable
        self._like = jax.ShapeDtypeStruct((size,), np.float64), [_abstract(operand) for operand in operands]

    def value(self, x: np.ndarray, operands: Sequence[Any]) -> np.ndarray:
        """Return the function's own value, or raise `WayFailedError`."""
        with _running("a value"):
            return _finite(np.asarray(_required(self._value)(self._constants, x, operands)))

    def dense(self, x: np.ndarray, operands: Sequence[Any]) -> np.ndarray:
        """Return the Jacobian, by a forward pass for each column, or by a reverse pass for each row or for all."""
        with _running("a dense Jacobian"):
            if self._separate_rows is not None:
                array = np.asarray(self._separate_rows(self._constants, x, operands))
                if first_non_finite(array) is None:  # a branch that `where` discards spoils only a reverse pass
                    return array
            if self._dense is None:
                self._unavailable.add(Way.DENSE)
            return _finite(np.asarray(_required(self._dense)(self._constants, x, operands)))

    def products(self, x: np.ndarray, operands: Sequence[Any]) -> Product:
        """Linearise the function, and return its products at this point."""
        with _running("a product"):
            if self._linear_map is None or self._linear_map.kernel(False) is None:
                self._unavailable.add(Way.PRODUCTS)
            linear_map = _required(self._linear_map)
            tape = linear_map.tape(self._constants, x, operands)

        def product(vectors: np.ndarray, transpose: bool) -> np.ndarray:
            with _running("a product"):
                kernel = _required(linear_map.kernel(transpose))
                results = [np.asarray(kernel(tape, vector)) for vector in vectors]
            return _finite(results[0][None] if len(results) == 1 else np.array(results))

        return product

    @cached_property
    def _traced(self) -> Any:
        with double_precision():
            return jax.make_jaxpr(self._function)(*self._like)

    @cached_property
    def _constants(self) -> list[jax.Array]:
        """The captured arrays. They are arguments of the kernels, so that `jit` does not copy them in."""
        return jax.device_put(list(jaxprs.split_constants(self._traced)[1]))

    def _of_x(self, constants: Any, operands: Sequence[Any]) -> Flat:
        return lambda x: jaxprs.evaluate(self._traced, constants, x, *operands)[0]

    @cached_property
    def _value(self) -> Kernel | None:
        return _compiled(
            lambda constants, x, operands: self._of_x(constants, operands)(x), self._constants, *self._like
        )

    @cached_property
    def _dense(self) -> Kernel | None:
        """The kernel of the dense Jacobian, in the cheaper of the modes that JAX has."""
        height = self._traced.out_avals[0].size
        batch = max(1, BATCH_ELEMENTS // max(self._widest, height, self._size))

        def by_columns(constants: Any, x: jax.Array, operands: Any) -> jax.Array:
            return dense_jacobian(lambda v: jax.jvp(self._of_x(constants, operands), (x,), (v,))[1], len(x), batch).T

        def by_rows(constants: Any, x: jax.Array, operands: Any) -> jax.Array:
            pull_back = jax.vjp(self._of_x(constants, operands), x)[1]
            return dense_jacobian(lambda w: pull_back(w)[0], height, batch)

        # A reverse pass costs about two forward ones.
        modes = (by_columns, by_rows) if self._size <= 2 * height else (by_rows, by_columns)
        return next(filter(None, (_compiled(mode, self._constants, *self._like) for mode in modes)), None)

    @cached_property
    def _separate_rows(self) -> Kernel | None:
        """The kernel of the dense Jacobian by one reverse pass, if the rows are separate and that is cheaper."""
        is_tall = self._traced.out_avals[0].size > self._size > 2
        if not is_tall or operation_count(self._traced).arithmetic * self._size < _LEAST_ROW_WORK:
            return None

        def product(constants: Any, x: jax.Array, operands: Any, v: jax.Array) -> jax.Array:
            return jax.jvp(self._of_x(constants, operands), (x,), (v,))[1]

        with contextlib.suppress(Exception):  # JAX may lack forward mode
            rows = SeparateRows(jax.make_jaxpr(product)(self._constants, *self._like, self._like[0]))
            if rows.pays:
                return _compiled(lambda *given: rows.jacobian(jax.tree.leaves(given)), self._constants, *self._like)
        return None

    @cached_property
    def _linear_map(self) -> "_LinearMap | None":
        with contextlib.suppress(Exception):  # the sparse way says why JAX cannot differentiate it
            return _LinearMap(self._of_x, (self._constants, *self._like), self._traced.out_avals[0].size)
        return None


class _LinearMap:
    """The kernel that records what a function's linear map needs at a point, and the kernels that apply that map."""

    def __init__(self, of_x: Callable[[Any, Any], Flat], like: tuple[Any, Any, Any], height: int) -> None:
        self._sizes, self._kernels = (like[1].size, height), dict[bool, Kernel | None]()
        self._sources: list[int | None] = []  # for each array of the tape, the argument that it is, if any

        def record(*arguments: Any) -> list[jax.Array]:
            """Linearise, and return the arrays of the tape that are not arguments, which need no copy."""
            constants, x, operands = arguments
            arrays, structure = jax.tree.flatten(jax.linearize(of_x(constants, operands), x)[1])
            places = {id(argument): place for place, argument in enumerate(jax.tree.leaves(arguments))}
            self._sources = [places.get(id(array)) for array in arrays]
            self._map: Callable[[Any], Flat] = lambda tape: jax.tree.unflatten(structure, tape)
            self._tape_like: Any = [_abstract(array) for array in arrays]
            return [array for array in arrays if id(array) not in places]

        traced = (jitted := jit(record)).trace(*like)
        self._record: Kernel | None = None
        if 8.0 * sum(array.size for array in traced.out_info) <= _TAPE_SHARE * memory_limit():
            traced.lower().compile()
            self._record = jitted
        else:
            self._map = lambda tape: lambda v: jax.jvp(of_x(tape[0], tape[2]), (tape[1],), (v,))[1]
            self._tape_like = like

    def tape(self, *arguments: Any) -> Any:
        """Return what the products need at a point."""
        if self._record is None:
            return jax.device_put(arguments)
        recorded, given = iter(self._record(*arguments)), jax.tree.leaves(arguments)
        return [next(recorded) if place is None else jax.device_put(given[place]) for place in self._sources]

    def kernel(self, transpose: bool) -> Kernel | None:
        """Return the kernel of (tape, vector) -> product, or None if JAX lacks the mode."""
        if transpose not in self._kernels:
            inputs, outputs = (jax.ShapeDtypeStruct((size,), np.float64) for size in self._sizes)

            def forward(tape: Any, v: jax.Array) -> jax.Array:
                return self._map(tape)(v)

            def reverse(tape: Any, w: jax.Array) -> jax.Array:
                return jax.linear_transpose(self._map(tape), inputs)(w)[0]

            def twice_transposed(tape: Any, v: jax.Array) -> jax.Array:
                """Return J v for a `custom_vjp`, which has no forward mode."""
                return jax.linear_transpose(lambda w: reverse(tape, w), outputs)(v)[0]

            candidates, like = ([reverse], outputs) if transpose else ([forward, twice_transposed], inputs)
            compiled = (_compiled(candidate, self._tape_like, like) for candidate in candidates)
            self._kernels[transpose] = next(filter(None, compiled), None)
        return self._kernels[transpose]


def dense_jacobian(product: Flat, size: int, batch: int) -> jax.Array:
    """Return the product with each unit vector in a row, `batch` of them at a time, in a form that can be traced."""

    def of_unit(place: jax.Array) -> jax.Array:
        return product((jnp.arange(size) == place).astype(jnp.float64))

    if batch >= size:
        return jax.vmap(of_unit)(jnp.arange(size))
    # Equal batches compile once. The last may run past the end, where the unit vectors are zero.
    count = -(-size // batch)
    places = jnp.arange(count * -(-size // count)).reshape(count, -1)
    return jax.lax.map(jax.vmap(of_unit), places).reshape(places.size, -1)[:size]


def _compiled(function: Kernel, *like: Any) -> Kernel | None:
    """Compile a function for arguments like these, or return None if JAX cannot."""
    with contextlib.suppress(Exception):
        (jitted := jit(function)).lower(*like).compile()
        return jitted  # which, unlike the executable, follows the default device
    return None


def _abstract(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(array), array.dtype if hasattr(array, "dtype") else np.result_type(array))


def _required(kernel: Any) -> Any:
    if kernel is None:
        error = TracingError("JAX lacks a mode of differentiation that this way needs. Try another.")
        raise WayFailedError("JAX lacks the mode of differentiation for that", error)
    return kernel


def _finite(array: np.ndarray) -> np.ndarray:
    if first_non_finite(array) is not None:
        error = NonFiniteError(
            "A derivative is not finite at this point. Start away from it, or guard the argument of the sqrt, log, "
            "power, norm or division concerned."
        )
        raise WayFailedError("a derivative was not finite", error)
    return array


@contextlib.contextmanager
def _running(what: str) -> Iterator[None]:
    """Run in double precision, and leave an error of the user's code to the sparse way, which names its stage."""
    try:
        with double_precision():
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        lines = str(error).strip().splitlines() or [""]
        raise WayFailedError("it raised an error", EvaluationError(f"Computing {what} raised: {lines[-1]}")) from error
