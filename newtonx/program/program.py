"""The declarations of a staged program."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np

from newtonx._support.memory import require_memory
from newtonx._support.naming import Segment, capitalized, counted
from newtonx._support.reprs import described
from newtonx._support.validation import real_array, whole_number
from newtonx.derivatives.black_box import BlackBox
from newtonx.errors import InputError
from newtonx.linear import LinearSolver
from newtonx.linear.solvers.auto import solver_or_default
from newtonx.program.arguments import Argument, Function, holds_variables
from newtonx.program.differentiation import Differentiation, Options, pattern_height
from newtonx.program.linearization import Linearization
from newtonx.program.pickling import Replayable, recorded
from newtonx.program.pytrees.operands import Operands, row_structure
from newtonx.program.pytrees.readings import trace_with_readings
from newtonx.program.pytrees.stage_function import StageFunction
from newtonx.program.pytrees.structure import PackedSegment, Structure, parameter_structure
from newtonx.program.stages.base import Stage
from newtonx.program.stages.explicit import ExplicitStage, Output
from newtonx.program.stages.implicit import ImplicitStage
from newtonx.program.stages.repeated import ExplicitRepeat, ImplicitRepeat
from newtonx.program.summary import summarize
from newtonx.program.system import System
from newtonx.program.variables import Values, Variable, segment_of, signature_of
from newtonx.tracing import TracedFunction, Tracer, cached_property
from newtonx.tracing.failures import numpy_remedy
from newtonx.tracing.trees import Tree

_BLACK_BOX_REMEDY = 'declare it by `explicit`, `implicit` or `output`, with a `pattern` and derivative="central".'


class Program(Replayable):
    """A function F(x), declared as stages that are each written in JAX.

    A stage's function is traced when it is declared, so a faulty one raises at once and leaves the program as it was.
    After the function come its arguments: variables of this program, fixed data, or pytrees that hold both.
    Parameters, results, guesses and states may be pytrees too, with real or complex leaves.

    Every stage and output takes the options `method`, `pattern`, `effort`, `derivative` and `step` of
    `sparse_jacobian`. With several arguments, `method` and `pattern` may be dicts by the names of the variables.

    A program pickles wherever its functions do. That is for passing it between processes, and not for storage.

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
        super().__init__()
        self._variables: dict[str, Variable] = {}
        self._inputs: list[Variable] = []
        self._parameters: Values = {}
        self._constants: Values = {}
        self._stages: list[Stage] = []
        self._outputs: list[Stage] = []
        self._tracer = Tracer()
        self._tree: Tree | None = None  # of the argument of a plain function, unless that is one real array
        self._warns = True  # of lost precision, unless the stages are parts of a function that has had its warnings

    def __repr__(self) -> str:
        unknowns, equations = sum(v.size for v in self._inputs), sum(output.variable.size for output in self._outputs)
        sizes = f"{counted(equations, 'equation')} in {counted(unknowns, 'unknown')}"
        return described("Program", sizes, counted(len(self._stages), "stage"))

    @recorded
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
        if isinstance(shape, Mapping) or any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(shape)):
            raise InputError(
                f"The input {name!r} is one real array, so give its shape. Declare an input for each leaf of a pytree, "
                "and pass them to a stage in that structure, as in {'u': u, 'v': v}. For complex unknowns declare two, "
                "and join them by p.explicit('z', jax.lax.complex, re, im)."
            )
        dimensions = _dimensions(shape, f"the input {name!r}")
        variable = Variable(name, dimensions, varies=True)
        require_memory(8.0 * variable.size, f"The input {name!r} of shape {dimensions}", "Use fewer unknowns.")
        self._inputs.append(variable)
        return self._register(variable)

    @recorded
    def parameter(self, name: str, value: Any) -> Variable:
        """Declare data that `parameters=` can replace, at the same shape, with no new trace or compilation.

        Args:
            name: A name that is new in this program.
            value: The default value, which also gives the shape: an array, a sparse matrix or a pytree of them. A stage
                gets integers and booleans as such if it needs that, and otherwise as floats.

        Returns:
            The variable, to pass to stages and outputs.

        Raises:
            InputError: If the name is taken, or the value is not made of finite numbers.

        Example:
            >>> Program().parameter("a", [1.0, 2.0])
            Variable('a', shape=(2,))
        """
        self._check_new(name)
        role = f"parameter {name!r}"
        if holds_variables(value):
            raise InputError(f"The value of {role} holds a variable. Pass that to the stages as an argument instead.")
        structure = parameter_structure(value, name)
        array = real_array(value if structure is None else structure.pack(value, role), role)
        variable = Variable(name, array.shape, varies=False, structure=structure)
        self._parameters[variable] = array
        return self._register(variable)

    @recorded
    def explicit(
        self, name: str, function: Function, *arguments: Any, shape: Any = None, **options: Unpack[Options]
    ) -> Variable:
        """Declare the stage `name = function(*arguments)`.

        Args:
            name: A name that is new in this program.
            function: A JAX function, or a black box if `derivative` says so.
            *arguments: Variables of this program, fixed data, or pytrees of both.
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
        call, variables = self._bind(how, function, name, [], [], arguments)
        traced = self._traced(how, call, [], variables, dimensions, is_read=True)
        return self._commit(ExplicitStage(name, traced, variables, call.result), how, call)

    @recorded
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
            *arguments: Variables of this program, fixed data, or pytrees of both.
            guess: Required: an array, a variable or a pytree of them, which gives y its structure. Of several roots,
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
        operands = Operands(self._own, self._explicit)
        start = operands.start(guess, f"the guess of {label}", f"{name}.guess", integers=False)
        how, solver = Differentiation(label, **options), solver_or_default(solver, f"The solver of {label}")
        own = start._structure and start._structure.renamed(name, integers={})
        call, variables = self._bind(how, function, "residual", [Argument(start)], [own], arguments)
        traced = self._traced(how, call, [signature_of(start)], variables, start.shape)
        stage = ImplicitStage(name, traced, variables, start, solver)
        if parts := _leaf_names(call):
            stage.result = PackedSegment("residual", traced.shape, name, parts)
        return self._commit(stage, how, call, operands)

    @recorded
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
            initial: A variable, an array or a pytree of them.
            *arguments: Variables or fixed arrays that all the steps share.
            steps: The number of steps. It may be left out if there is a `per_step`.
            per_step: An array, variable or pytree with one row for each step, or a tuple of them.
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
        implicit = implicit or getattr(function, "implicit", None) is True
        operands, states = Operands(self._own, self._explicit), 2 if implicit else 1
        start = operands.start(initial, f"the initial state of {label}", f"{name}.initial", integers=not implicit)
        per_step, rows = operands.rows(per_step, function, label, name, states + len(arguments), steps)
        if steps is None and rows and rows[0].shape:
            steps = rows[0].shape[0]
        steps = whole_number(steps, f"`steps` of {label}", 1)
        for variable in rows:
            if variable.shape[:1] != (steps,):
                raise InputError(
                    f"{capitalized(label)} takes {counted(steps, 'step')}, so each per_step needs that many rows, but "
                    f"{variable.name} has shape {variable.shape}."
                )
        leading = [signature_of(start)] * states + [signature_of(row, one_row=True) for row in rows]
        state = start._structure and start._structure.renamed(name, **({"integers": {}} if implicit else {}))
        if state and start._structure and not implicit:
            state = replace(state, indices=start._structure.indices)  # a parameter must hold what a step needs
        structures = [*[state] * states, *map(row_structure, rows)]
        call, shared = self._bind(how, function, name, [Argument(start)] * states + per_step, structures, arguments)
        call.is_step = not implicit
        traced = self._traced(how, call, leading, shared)
        result = state if implicit else call.result
        if result and state and state.is_stacked and (isinstance(initial, Variable) or not holds_variables(initial)):
            result = replace(result, stacks_steps=True)
        declaration = (name, traced, start, rows, shared, steps, result)
        if implicit:
            solver = solver_or_default(solver, f"The solver of {label}")
            return self._commit(ImplicitRepeat(*declaration, solver=solver), how, call, operands)
        if solver is not None:
            raise InputError(f"{capitalized(label)} solves no equations, so `solver` needs `implicit=True`.")
        return self._commit(ExplicitRepeat(*declaration), how, call, operands)

    @recorded
    def output(self, function: Function, *arguments: Any, name: str | None = None, **options: Unpack[Options]) -> None:
        """Append `function(*arguments)`, flattened, to F.

        Args:
            function: A JAX function, or a black box if `derivative` says so.
            *arguments: Variables of this program, fixed data, or pytrees of both.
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
        name = name or ("F" if number == 1 else f"output {number}")
        call, variables = self._bind(how, function, name, [], [], arguments)
        traced, start = self._traced(how, call, [], variables), sum(output.variable.size for output in self._outputs)
        self._commit(Output(name, traced, variables, start, _leaf_names(call)), how, call)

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
        operands = Operands(self._own, self._explicit)
        value = value if keep_integers or isinstance(value, Variable) else real_array(value, role)
        variable = self._own(value, role) if isinstance(value, Variable) else operands.array(value, role)
        constants.update(operands.constants)
        return variable

    def _explicit(
        self, name: str, function: Function, arguments: Sequence[Any], *, joins: bool = True, packed: bool = False
    ) -> Stage:
        """Return a stage that repacks the operands of another. If `packed`, its function takes the packed arrays."""
        self._check_new(name)
        how = Differentiation(f"stage {name!r}")
        call, variables = self._bind(how, function, name, [], [], arguments)
        call.joins, call.structures = joins, [None] * len(variables) if packed else call.structures
        stage = ExplicitStage(name, self._traced(how, call, [], variables), variables, call.result)
        stage.set_options(how)
        return stage

    def _bind(
        self,
        options: Differentiation,
        function: Function,
        name: str,
        leading: Sequence[Argument],
        structures: Sequence[Structure | None],
        arguments: Sequence[Any],
    ) -> tuple[StageFunction, list[Variable]]:
        """Return a function of `leading` values and then the variables among `arguments`, and those variables."""
        label = options.label
        if not callable(function):
            raise InputError(f"{capitalized(label)} needs a function before its arguments, but got {function!r}.")
        own = [Argument(item, f"Argument {index} of {label}") for index, item in enumerate(arguments, 1)]
        variables = [self._own(v, f"an argument of {label}") for argument in own for v in argument.variables]
        structures = [*structures, *(variable._structure for variable in variables)]
        return StageFunction(function, [*leading, *own], structures, label, name), variables

    def _trace(
        self,
        options: Differentiation,
        function: Function,
        leading: list[jax.ShapeDtypeStruct],
        arguments: Sequence[Any],
    ) -> tuple[Any, list[Variable]]:
        """Trace a function of `leading` arrays and the variables among `arguments`. Return it and those variables."""
        arrays = [Argument(Variable("", like.shape, varies=True)) for like in leading]
        call, variables = self._bind(options, function, "result", arrays, [None] * len(leading), arguments)
        return self._traced(options, call, leading, variables), variables

    def _traced(
        self,
        options: Differentiation,
        call: StageFunction,
        leading: list[jax.ShapeDtypeStruct],
        variables: Sequence[Variable],
        shape: tuple[int, ...] | None = None,
        *,
        is_read: bool = False,
    ) -> Any:
        """Trace a bound function.

        A black box is wrapped instead, with a result of `shape`. `is_read` says that later stages read the result.
        """
        label, signature = options.label, [*leading, *map(signature_of, variables)]
        traced: TracedFunction | BlackBox
        if options.is_black_box:
            if shape is None:
                varying = {position: segment_of(v) for position, v in enumerate(variables) if v._varies}
                shape = (pattern_height(options.requests(varying, None)),)
            leaves = [leaf for structure in call.structures if structure for leaf in structure.leaves]
            if options.derivative == "complex-step" and any(leaf.is_complex for leaf in leaves):
                raise InputError(f'{capitalized(label)} has complex arguments, so use derivative="central".')
            traced = BlackBox(
                call.on_host, signature, shape, label, options.derivative, options.steps(()), keeps_shape=is_read
            )
        else:
            trace = partial(self._tracer.trace, call, signature, label, warn=self._warns)
            with numpy_remedy(_BLACK_BOX_REMEDY):
                traced = trace_with_readings(call, signature, trace)
        if shape not in (None, traced.shape) and is_read:
            raise InputError(f"{capitalized(label)} returns shape {traced.shape}, but `shape` is {shape}.")
        if 0 in traced.shape:
            raise InputError(f"{capitalized(label)} returns an empty array, of shape {traced.shape}.")
        return traced

    def _commit(
        self, stage: Stage, how: Differentiation, call: StageFunction, operands: Operands | None = None
    ) -> Variable:
        """Append a stage or an output with all that it needs, once nothing more can fail."""
        stage.set_options(how)
        for structure, leaf in call.choices:
            if leaf is not None:
                structure.indices.setdefault(leaf, how.label)
        if isinstance(stage, Output):
            self._outputs.append(stage)
            vars(self).pop("_system", None)
            return stage.variable
        self._constants.update(operands.constants if operands else {})
        for own in (*(operands.stages if operands else ()), stage):
            self._stages.append(own)
            self._register(own.unknowns)
            self._register(own.variable)
        return stage.variable


def _leaf_names(call: StageFunction) -> tuple[Segment, ...]:
    """Return the names of the leaves of a result, unless it is one array or a stack of them."""
    result = call.result
    return () if result is None or result.is_array or result.is_stacked else result.axis.segments


def _dimensions(shape: Any, owner: str) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else [shape]
    return tuple(whole_number(size, f"Each dimension of {owner}", 1) for size in sizes)
