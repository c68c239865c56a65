"""The declarations of a staged program."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax
import numpy as np

from newtonx._support.memory import require_memory
from newtonx._support.naming import capitalized, counted
from newtonx._support.validation import real_array, whole_number
from newtonx.derivatives.black_box import BlackBox
from newtonx.errors import InputError, NewtonxWarning
from newtonx.linear import LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.program.arguments import Function, of_variables, per_step_items
from newtonx.program.differentiation import Differentiation, Options, pattern_height
from newtonx.program.linearization import Linearization
from newtonx.program.stages.base import Stage
from newtonx.program.stages.explicit import ExplicitStage, Output
from newtonx.program.stages.implicit import ImplicitStage
from newtonx.program.stages.repeated import ExplicitRepeat, ImplicitRepeat
from newtonx.program.summary import summarize
from newtonx.program.system import System
from newtonx.program.variables import Values, Variable, segment_of, signature_of
from newtonx.tracing import TracedFunction, Tracer, cached_property
from newtonx.tracing.trees import Tree


class Program:
    """A function F(x), declared as stages that are each written in JAX.

    A stage's function is traced when it is declared, so a faulty one raises at once and leaves the program as it was.
    After the function come its arguments: variables of this program, or fixed numbers and arrays.

    Every stage and output takes the options `method`, `pattern`, `effort`, `derivative` and `step` of
    `sparse_jacobian`. With several arguments, `method` and `pattern` may be dicts by the names of the variables.

    Reference: Hossain, On the Computation of Sparse Jacobian Matrices and Newton Steps, 1998, section 4.1.

    Example:
        >>> import newtonx as nx
        >>> p = nx.Program()
        >>> x = p.input("x", 3)
        >>> s = p.explicit("s", lambda x: x.sum(), x)
        >>> p.output(lambda x, s: x + s - 8, x, s)
        >>> p.linearize([0, 0, 0]).newton_step().dx
        array([2., 2., 2.])
    """

    def __init__(self) -> None:
        self._variables: dict[str, Variable] = {}
        self._inputs: list[Variable] = []
        self._parameters: Values = {}
        self._constants: Values = {}
        self._stages: list[Stage] = []
        self._outputs: list[Stage] = []
        self._tracer = Tracer()
        self._tree: Tree | None = None  # of the argument of a plain function, unless that is one real array
        self._warns = True  # of lost precision, unless the stages are parts of a function that has had its warnings

    def input(self, name: str, shape: int | Sequence[int] = ()) -> Variable:
        """Declare unknowns.

        Args:
            name: A name that is new in this program.
            shape: A size or a shape. The default is a scalar.

        Returns:
            The variable, to pass to stages and outputs.

        Raises:
            InputError: If the name is taken, or a dimension is not a positive whole number.
            TooLargeError: If the array would not fit in memory.

        Example:
            >>> Program().input("x", (2, 3))
            Variable('x', shape=(2, 3))
        """
        self._check_new(name)
        dimensions = _dimensions(shape, f"the input {name!r}")
        variable = Variable(name, dimensions, varies=True)
        require_memory(8.0 * variable.size, f"The input {name!r} of shape {dimensions}", "Use fewer unknowns.")
        self._inputs.append(variable)
        return self._register(variable)

    def parameter(self, name: str, value: Any) -> Variable:
        """Declare data that `parameters=` can replace, at the same shape, with no new trace or compilation.

        Args:
            name: A name that is new in this program.
            value: The default value, which also gives the shape.

        Returns:
            The variable, to pass to stages and outputs.

        Raises:
            InputError: If the name is taken, or the value is not made of finite real numbers.

        Example:
            >>> Program().parameter("a", [1.0, 2.0])
            Variable('a', shape=(2,))
        """
        self._check_new(name)
        array = real_array(value, f"parameter {name!r}")
        variable = Variable(name, array.shape, varies=False)
        self._parameters[variable] = array
        return self._register(variable)

    def explicit(
        self, name: str, function: Function, *arguments: Any, shape: Any = None, **options: Unpack[Options]
    ) -> Variable:
        """Declare the stage `name = function(*arguments)`.

        Args:
            name: A name that is new in this program.
            function: A JAX function, or a black box if `derivative` says so.
            *arguments: Variables of this program, or fixed numbers and arrays.
            shape: The shape of the result. Only a black box whose result is not a vector needs it.
            **options: How to differentiate the function; see `Program`.

        Returns:
            The variable that holds the result.

        Raises:
            InputError: If the name is taken, or an argument or an option is invalid.
            TracingError: If JAX cannot trace the function.

        Example:
            >>> p = Program()
            >>> p.explicit("d", lambda x: x[1:] - x[:-1], p.input("x", 3))
            Variable('d', shape=(2,))
        """
        self._check_new(name)
        how = Differentiation(f"stage {name!r}", **options)
        dimensions = None if shape is None else _dimensions(shape, how.label)
        return self._add(ExplicitStage(name, *self._trace(how, function, [], arguments, dimensions, is_read=True)), how)

    def implicit(
        self,
        name: str,
        function: Function,
        *arguments: Any,
        guess: Any = None,
        solver: LinearSolver | None = None,
        **options: Unpack[Options],
    ) -> Variable:
        """Declare the stage y for which `function(y, *arguments) = 0`.

        Args:
            name: A name that is new in this program.
            function: The residual, with one equation for each element of y.
            *arguments: Variables of this program, or fixed numbers and arrays.
            guess: Required: an array or an earlier variable, which gives y its shape. Where there are several roots,
                y is the one that Newton's method reaches from the guess.
            solver: For the linear systems of that inner iteration. The default is `Auto()`.
            **options: How to differentiate the function; see `Program`.

        Returns:
            The variable y.

        Raises:
            InputError: If the guess is missing, the equations are not square, or another argument is invalid.
            TracingError: If JAX cannot trace the function.

        Example:
            >>> p = Program()
            >>> p.implicit("y", lambda y, x: y**3 + y - x, p.input("x", 2), guess=[0, 0])
            Variable('y', shape=(2,))
        """
        self._check_new(name)
        label = f"stage {name!r}"
        if guess is None:
            raise InputError(
                f"{capitalized(label)} needs `guess=`, an array or a variable, which also gives its shape."
            )
        constants: Values = {}
        start = self._operand(guess, f"the guess of {label}", constants)
        how, solver = Differentiation(label, **options), solver_or_default(solver, f"The solver of {label}")
        traced, variables = self._trace(how, function, [signature_of(start)], arguments, start.shape)
        return self._add(ImplicitStage(name, traced, variables, start, solver), how, constants)

    def repeat(
        self,
        name: str,
        function: Function,
        initial: Any,
        *arguments: Any,
        steps: int | None = None,
        per_step: Any = (),
        implicit: bool = False,
        solver: LinearSolver | None = None,
        **options: Unpack[Options],
    ) -> Variable:
        """Declare the stage z_0 = initial, z_i = function(z_(i-1), *rows_i, *arguments).

        Args:
            name: The name of the last state.
            function: One step. With `implicit=True` it is `function(z_i, z_(i-1), *rows_i, *arguments) = 0`.
            initial: A variable or an array.
            *arguments: Variables or fixed arrays that all the steps share.
            steps: The number of steps. It may be left out if there is a `per_step`.
            per_step: An array or variable with one row for each step, or a tuple of them.
            implicit: Whether each step solves equations. An integrator such as `Radau` says so itself.
            solver: For the linear systems inside each implicit step.
            **options: How to differentiate one step; see `Program`. It cannot be a black box.

        Returns:
            The variable of the last state. Its `trajectory` holds z_1 to z_steps.

        Raises:
            InputError: If a step changes the shape of the state, a `per_step` has another number of rows than there are
                steps, or another argument is invalid.
            TooLargeError: If the trajectory would not fit in memory.
            TracingError: If JAX cannot trace the function.

        Example:
            >>> p = Program()
            >>> p.repeat("z", lambda z: z / 2, p.input("x", 3), steps=10).trajectory
            Variable('z.trajectory', shape=(10, 3))
        """
        self._check_new(name)
        self._check_new(f"{name}.trajectory")
        label = f"stage {name!r}"
        how = Differentiation(label, **options)
        if how.is_black_box:
            raise InputError(f"The steps of {label} are compiled, so they cannot be a black box. Give each a stage.")
        constants: Values = {}
        start = self._operand(initial, f"the initial state of {label}", constants)
        rows = [
            self._operand(item, f"per_step[{index}] of {label}", constants, keep_integers=True)
            for index, item in enumerate(per_step_items(per_step))
        ]
        if steps is None and rows and rows[0].shape:
            steps = rows[0].shape[0]
        steps = whole_number(steps, f"`steps` of {label}", 1)
        for variable in rows:
            if variable.shape[:1] != (steps,):
                raise InputError(
                    f"{capitalized(label)} takes {counted(steps, 'step')}, so each per_step needs that many rows, but "
                    f"{variable.name} has shape {variable.shape}."
                )
        implicit = implicit or getattr(function, "implicit", None) is True
        leading = [signature_of(start)] * (2 if implicit else 1) + [signature_of(row, one_row=True) for row in rows]
        traced, shared = self._trace(how, function, leading, arguments)
        declaration = (name, traced, start, rows, shared, steps)
        if implicit:
            solver = solver_or_default(solver, f"The solver of {label}")
            return self._add(ImplicitRepeat(*declaration, solver=solver), how, constants)
        if solver is not None:
            raise InputError(f"{capitalized(label)} solves no equations, so `solver` needs `implicit=True`.")
        return self._add(ExplicitRepeat(*declaration), how, constants)

    def output(self, function: Function, *arguments: Any, name: str | None = None, **options: Unpack[Options]) -> None:
        """Append `function(*arguments)`, flattened, to F.

        Args:
            function: A JAX function, or a black box if `derivative` says so.
            *arguments: Variables of this program, or fixed numbers and arrays.
            name: What messages and the summary call these equations.
            **options: How to differentiate the function; see `Program`.

        Raises:
            InputError: If the name is taken, or an argument or an option is invalid.
            TracingError: If JAX cannot trace the function.

        Example:
            >>> p = Program()
            >>> p.output(lambda x: x**2 - 4, p.input("x"), name="balance")
        """
        if name is not None:
            self._check_new(name)
        number = len(self._outputs) + 1
        label = f"output {name!r}" if name else "the output" if number == 1 else f"output {number}"
        if name is None and getattr(function, "__name__", "").isidentifier():
            label += f" ({function.__name__})"
        how = Differentiation(label, **options)
        traced, variables = self._trace(how, function, [], arguments)
        start = sum(output.variable.size for output in self._outputs)
        output = Output(name or ("F" if number == 1 else f"output {number}"), traced, variables, start)
        output.set_options(how)
        self._outputs.append(output)
        vars(self).pop("_system", None)

    def evaluate(self, x: Any, parameters: Mapping[str, Any] | None = None) -> np.ndarray:
        """Compute F(x).

        Args:
            x: The point. With several inputs, it is a dict by name.
            parameters: Replacements for the declared values of parameters.

        Returns:
            The outputs, as one flat vector.

        Raises:
            InputError: If the program has no input or no output, or an argument does not match the declarations.
            NonFiniteError: If a stage or an output is not finite at `x`.
            StageError: If an implicit stage cannot be solved at `x`.
            SingularError: If the inner iteration of an implicit stage meets a singular Jacobian.
            EvaluationError: If one of your functions raises an error.

        Example:
            >>> p = Program()
            >>> p.output(lambda x: x**2 - 4, p.input("x", 2))
            >>> p.evaluate([1, 3])
            array([-3.,  5.])
        """
        system = self._system
        return system.evaluate(system.unknowns.flatten(x), system.data(parameters)).residual.copy()

    def linearize(
        self, x: Any, parameters: Mapping[str, Any] | None = None, *, warm_start: Linearization | None = None
    ) -> Linearization:
        """Evaluate every stage at `x`, and differentiate in the way that costs least.

        Implicit stages start from their declared guesses, so the result does not depend on earlier calls.

        Args:
            x: The point. With several inputs, it is a dict by name.
            parameters: Replacements for the declared values of parameters.
            warm_start: An earlier linearization, from whose values the implicit stages start instead.

        Returns:
            The `Linearization` at `x`.

        Raises:
            InputError: If `warm_start` belongs to another program, or was made before a later declaration.
            NonFiniteError: If a derivative is not finite at `x`.
            PatternError: If a sparsity pattern lacks an entry.
            NewtonxError: Whatever `evaluate` raises.

        Example:
            >>> p = Program()
            >>> p.output(lambda x: x**2 - 4, p.input("x"))
            >>> p.linearize(3).jacobian()
            array([[6.]])
        """
        if warm_start is not None and not (
            isinstance(warm_start, Linearization) and warm_start._system is self._system
        ):
            raise InputError("warm_start must be a Linearization of this program, made after its last declaration.")
        system, near = self._system, warm_start._evaluation if warm_start else None
        return Linearization(system, system.unknowns.flatten(x), system.data(parameters), near)

    def summary(self) -> str:
        """Describe the program as text.

        Returns:
            A table of the stages with their sizes, nonzeros and AD passes, then the plan of the default solver.

        Raises:
            InputError: If the program has no input or no output.

        Example:
            >>> p = Program()
            >>> p.output(lambda x: x**2 - 4, p.input("x", 2))
            >>> p.summary().splitlines()[0]
            '2 equations in 2 unknowns, through 0 stages'
        """
        return summarize(self._system)

    @cached_property
    def _system(self) -> System:
        """The program as it stands. Each declaration discards it."""
        return System(self._inputs, self._parameters, self._constants, self._stages, self._outputs, self._tree)

    def _check_new(self, name: Any) -> None:
        """Raise `InputError` unless `name` is a string that no declaration has used."""
        if not isinstance(name, str) or not name:
            raise InputError(f"A declaration starts with a name, a string that is not empty, but got {name!r}.")
        if name in self._variables or any(output.variable.name == name != "F" for output in self._outputs):
            raise InputError(f"The name {name!r} is already used in this program. Choose another.")

    def _hidden_parameter(self, default: np.ndarray) -> Variable:
        """Declare a parameter that stands for numbers which a plain function captured."""
        name = f"constants {len(self._parameters) + 1} of the function"
        variable = Variable(name, default.shape, varies=False, dtype=default.dtype, is_hidden=True)
        self._parameters[variable] = default
        return self._register(variable)

    def _register(self, variable: Variable) -> Variable:
        self._variables[variable.name] = variable
        vars(self).pop("_system", None)
        return variable

    def _add(self, stage: Stage, how: Differentiation, constants: Values | None = None) -> Variable:
        """Append a stage with its options and constants, and return its variable."""
        stage.set_options(how)
        self._stages.append(stage)
        self._constants.update(constants or {})
        self._register(stage.unknowns)
        return self._register(stage.variable)

    def _own(self, variable: Variable, role: str) -> Variable:
        """Return the variable, after checking that it was declared in this program."""
        if self._variables.get(variable.name) is not variable:
            raise InputError(
                f"The variable {variable.name!r}, given as {role}, belongs to another program. Declare it in this one."
            )
        return variable

    def _operand(self, value: Any, role: str, constants: Values, *, keep_integers: bool = False) -> Variable:
        """Return a variable of this program as it is, or a new one for a fixed array, which joins `constants`."""
        if isinstance(value, Variable):
            return self._own(value, role)
        array = real_array(value, role)
        if keep_integers and np.asarray(value).dtype.kind in "biu":  # they may serve as indices
            array = np.array(value)
        elif keep_integers and np.asarray(value).dtype.itemsize < 8:
            message = f"{capitalized(role)} is {np.asarray(value).dtype}, so it has lost digits. Build it with NumPy."
            warnings.warn(message, NewtonxWarning, stacklevel=4)
        variable = Variable(role, array.shape, varies=False, dtype=array.dtype)
        constants[variable] = array
        return variable

    def _trace(
        self,
        options: Differentiation,
        function: Function,
        leading: list[jax.ShapeDtypeStruct],
        arguments: Sequence[Any],
        shape: tuple[int, ...] | None = None,
        *,
        is_read: bool = False,
    ) -> tuple[Any, list[Variable]]:
        """Trace a function of `leading` values and the variables among `arguments`. Return it and those variables.

        A black box is wrapped instead, with a result of `shape`. `is_read` says that later stages read the result.
        """
        label = options.label
        bound = of_variables(function, len(leading), arguments, label)
        variables = [self._own(item, f"an argument of {label}") for item in arguments if isinstance(item, Variable)]
        signature = [*leading, *map(signature_of, variables)]
        traced: TracedFunction | BlackBox
        if options.is_black_box:
            if shape is None:
                varying = {position: segment_of(v) for position, v in enumerate(variables) if v._varies}
                shape = (pattern_height(options.requests(varying, None)),)
            traced = BlackBox(
                bound, signature, shape, label, options.derivative, options.steps(()), keeps_shape=is_read
            )
        else:
            traced = self._tracer.trace(bound, signature, label, warn=self._warns)
        if shape not in (None, traced.shape) and is_read:
            raise InputError(f"{capitalized(label)} returns shape {traced.shape}, but `shape` is {shape}.")
        if 0 in traced.shape:
            raise InputError(f"{capitalized(label)} returns an empty array, of shape {traced.shape}.")
        return traced, variables


def _dimensions(shape: Any, owner: str) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else [shape]
    return tuple(whole_number(size, f"Each dimension of {owner}", 1) for size in sizes)
