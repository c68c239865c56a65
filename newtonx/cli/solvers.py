"""Read a solver from the command line: a name such as `sparse-lu`, or a call as it is written in Python."""

import ast
import inspect
from types import ModuleType
from typing import Any

from newtonx import linear
from newtonx.errors import InputError
from newtonx.linear.solvers.base import checked_solver


def parse_linear_solver(text: str) -> linear.LinearSolver:
    """Return the linear solver that the text of `--solver` names."""
    return checked_solver(parse_object(text, linear, "--solver"), "--solver")


def parse_object(text: str, module: ModuleType, flag: str) -> Any:
    """Build an option object from text such as `GMRES(ILU(1))`.

    Only literals and the option classes that `module` exports are allowed, so nothing else is ever run.
    """
    exported = (getattr(module, name) for name in module.__all__)
    classes = {_key(cls.__name__): cls for cls in exported if _takes_no_arguments(cls)}

    def build(node: ast.expr) -> Any:
        """Evaluate a literal, a class name, or a call of a class."""
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        if not isinstance(call.func, ast.Name):
            return ast.literal_eval(node)
        if _key(call.func.id) not in classes:
            names = ", ".join(cls.__name__ for cls in classes.values())
            raise InputError(f"there is no {call.func.id!r}; the choices are {names}")
        options = {str(keyword.arg): build(keyword.value) for keyword in call.keywords}
        return classes[_key(call.func.id)](*map(build, call.args), **options)

    name, bracket, rest = text.strip().partition("(")
    try:
        return build(ast.parse(name.replace("-", "_") + bracket + rest, mode="eval").body)
    except (SyntaxError, ValueError, TypeError) as error:
        raise InputError(f"{flag} {text!r} cannot be used: {str(error).rstrip('.')}.") from error


def _key(name: str) -> str:
    return name.replace("_", "").lower()


def _takes_no_arguments(cls: Any) -> bool:
    """Return whether `cls` is a dataclass whose every argument has a default."""
    if not hasattr(cls, "__dataclass_fields__"):
        return False
    return all(parameter.default is not parameter.empty for parameter in inspect.signature(cls).parameters.values())
