"""Recognise loops and solves, cut the straight-line code between them, and do the same inside a loop or an operator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from newtonx import cost
from newtonx.tracing import jaxprs
from newtonx.tracing.function import TracedFunction
from newtonx.tracing.operation_count import equation_work
from newtonx.tracing.precision import double_precision
from newtonx.tracing.splitting.cuts import CutFinder
from newtonx.tracing.splitting.equations import ImplicitForm, implicit_form
from newtonx.tracing.splitting.fill import coupling
from newtonx.tracing.splitting.graph import (
    Graph,
    ImplicitRelation,
    LoopRelation,
    Node,
    Value,
    ancestors,
    argument,
)
from newtonx.tracing.splitting.loops import Scan
from newtonx.tracing.splitting.rolling import reroll_loops
from newtonx.tracing.splitting.slices import PackedSlice, packed, packed_type, unpacked
from newtonx.tracing.splitting.stages import FoundStage, stages_of


@dataclass(frozen=True)
class Split:
    """A function as its inputs, its stages in order, and the function that computes its result from those."""

    inputs: list[Value]
    stages: list[FoundStage]
    output: PackedSlice

    @property
    def output_arguments(self) -> list[Value]:
        return self.output.part.arguments


def split_function(traced: TracedFunction, *, only_what_pays: bool = False, parameters: int = 0) -> Split:
    """Split a traced function into stages. No derivative flows from its last arguments, so many `parameters`.

    With `only_what_pays`, each stage must save more work than it adds to a Newton step. Otherwise every loop and solve
    becomes a stage, and so does whatever shortens the rows of the Jacobian.
    """
    splitter = _Splitter(math.prod(traced.shape) == 1, cost.STAGE if only_what_pays else 0.0)
    with double_precision():
        count = len(traced.arguments) - parameters
        split = splitter.split(traced.jaxpr, [argument(aval, i < count) for i, aval in enumerate(traced.arguments)])
    return replace(split, stages=reroll_loops(split.stages, split.output_arguments))


@dataclass(frozen=True)
class _Splitter:
    """The options of a split, and the rewrites that turn loops and solves into stages."""

    is_objective: bool  # then stages are also cut where the Hessian would fill
    overhead: float  # of a further stage; zero to take every loop and solve
    is_nested: bool = False

    def split(self, jaxpr: jaxprs.Jaxpr, inputs: list[Value]) -> Split:
        """Build the graph of a jaxpr, recognise its loops and solves, and cut the code between them."""
        (result,) = Graph(partial(self._rewrite, inputs)).inline(jaxpr, inputs)
        nodes = ancestors([result])
        active = ancestors([result], lambda value: not value.is_active, active_only=True)
        finder = CutFinder(
            active, inputs, is_objective=self.is_objective, cuts_chains=not self.is_nested, overhead=self.overhead
        )
        return Split(inputs, *stages_of(inputs, [*(node for node in nodes if node.relation), *finder.cuts()], result))

    def _rewrite(self, inputs: list[Value], graph: Graph, node: Node) -> list[Value] | None:
        """Return the values that replace the outputs of a loop or a solve, or None to keep the node."""
        if node.name == "scan":
            return None if self.is_nested else self._repeated(graph, node, _variables(inputs, graph))
        form = implicit_form(node.equation)
        return form and self._implicit(graph, node, form)

    def _repeated(self, graph: Graph, node: Node, variables: int) -> list[Value] | None:
        """Rewrite a scan as a repeated stage and return its outputs, or None to keep it whole."""
        scan = Scan(graph, node)
        if not scan.is_suitable:
            return None
        advance, operands, per_step = scan.step()
        like, rows = packed_type([operands[0].aval]), operands[1 : 1 + per_step]
        avals = [like, *(jax.ShapeDtypeStruct(v.aval.shape[1:], v.aval.dtype) for v in rows)]
        avals += [value.aval for value in operands[1 + per_step :]]
        jaxpr = jax.make_jaxpr(advance)(*avals)
        inner = self._inside(jaxpr, [True, *(value.is_active for value in operands[1:])])
        if self.overhead and inner is None and (found := coupling(jaxpr)):
            is_driven = any(value.is_active for value in rows)
            if not cost.loop_pays(
                state=operands[0].size,
                steps=scan.steps,
                results=sum(value.size for value in node.outputs if value.is_active),
                length=found.length,
                reach=variables if is_driven else min(variables, found.cluster),
                step=found.work,
                overhead=self.overhead,
            ):
                return None
        first, residual, step = operands[0], None, advance
        if inner is not None:

            def step(state: Any, *others: Any) -> Any:
                return inner.joined(*inner.run(inner.parted(state)[0], *others))

            def residual(new: Any, old: Any, *others: Any) -> Any:
                return inner.defects(*inner.parted(new), inner.parted(old)[0], *others)

            (first,) = graph.call(lambda z: inner.joined(z, jnp.zeros(inner.size)), [first], node.origin)
        types = [first.aval, jax.ShapeDtypeStruct((scan.steps, *first.aval.shape), like.dtype)]
        relation = LoopRelation("scan", step, residual, scan.steps, per_step)
        states = graph.add(node.equation, node.origin, [first, *operands[1:]], types, relation).outputs
        if inner is not None:
            states = graph.call(lambda z, zs: (inner.parted(z)[0], jax.vmap(inner.parted)(zs)[0]), states, node.origin)
        return scan.outputs(operands[0], *states)

    def _implicit(self, graph: Graph, node: Node, form: ImplicitForm) -> list[Value] | None:
        """Rewrite a solve as an implicit stage and return its outputs, or None to keep it whole."""
        unknowns, read = node.outputs[: form.unknowns], [node.inputs[place] for place in form.reads]
        if not all(value.can_be_a_stage for value in unknowns):
            return None
        likes = [value.aval for value in unknowns]
        like = packed_type(likes)

        def whole_residual(y: Any, *operands: Any) -> Any:
            return packed(form.residuals(unpacked(y, likes), list(operands)))

        def whole_solution(*operands: Any) -> Any:
            return packed(jaxprs.bind(node.equation, operands)[: len(likes)])

        avals = [like, *(value.aval for value in read)]
        jaxpr = jax.make_jaxpr(whole_residual)(*avals)
        inner = self._inside(jaxpr, [True, *(value.is_active for value in read)])
        if (
            self.overhead
            and inner is None
            and (found := coupling(jaxpr))
            and not cost.solve_pays(
                size=math.prod(like.shape),
                length=found.length,
                reach=found.cluster,
                residual=found.work,
                solve=equation_work(node.equation).arithmetic,
                overhead=self.overhead,
            )
        ):
            return None
        residual, solution = whole_residual, whole_solution
        if inner is not None and inner.size:

            def residual(y: Any, *operands: Any) -> Any:
                own, stages = inner.parted(y)
                return inner.defects(jnp.zeros_like(own), stages, own, *operands)

            def solution(*operands: Any) -> Any:
                own = whole_solution(*operands)
                return inner.joined(own, inner.run(own, *(operands[place] for place in form.reads))[1])

            like = jax.ShapeDtypeStruct((math.prod(like.shape) + inner.size,), like.dtype)
        relation = ImplicitRelation(form.what, residual, solution, form.reads)
        held = graph.add(node.equation, node.origin, node.inputs, [like], relation).outputs
        own = graph.call(lambda y: unpacked(inner.parted(y)[0] if inner else y, likes), held, node.origin)
        return own + node.outputs[len(likes) :]

    def _inside(self, jaxpr: jaxprs.Jaxpr, activity: Sequence[bool]) -> "_NestedStages | None":
        """Return the stages of a step or a residual, if any. They become further unknowns of the stage around them."""
        avals = jaxprs.input_types(jaxpr)
        if not cost.may_hold_stages(math.prod(avals[0].shape)):
            return None
        inputs = [argument(aval, is_active) for aval, is_active in zip(avals, activity, strict=True)]
        split = replace(self, is_nested=True, overhead=cost.INNER_STAGE).split(jaxpr, inputs)
        return _NestedStages(split, avals[0].shape) if split.stages else None


def _variables(inputs: list[Value], graph: Graph) -> int:
    """Return the number of unknowns so far, which bounds the length of any row."""
    stages = (value for node in graph.nodes if node.relation for value in node.outputs)
    return sum(value.size for value in (*(value for value in inputs if value.is_active), *stages))


class _NestedStages:
    """A function whose result has `shape`, with its stages as one flat vector of `size` elements."""

    def __init__(self, split: Split, shape: tuple[int, ...]) -> None:
        self._inputs, self._shape, self._stages = split.inputs, shape, list(split.stages)
        if split.output.part.returns(self._stages[-1].holder):
            self._final = self._stages.pop()
        else:
            self._final = FoundStage("", "", split.inputs[0], split.output, split.output_arguments)
        self.size = sum(stage.holder.size for stage in self._stages)

    def joined(self, result: Any, stages: Any) -> Any:
        return jnp.concatenate([result.ravel(), stages]) if self.size else result

    def parted(self, whole: Any) -> tuple[Any, Any]:
        flat, count = whole.ravel(), math.prod(self._shape)
        return flat[:count].reshape(self._shape), flat[count:]

    def run(self, *arguments: Any) -> tuple[Any, Any]:
        """Evaluate the function, and return its result and the flat vector of its stages."""
        known = dict(zip(self._inputs, arguments, strict=True))
        for stage in self._stages:
            known[stage.holder] = stage.function(*(known[value] for value in stage.arguments))
        flat = jnp.concatenate([jnp.zeros(0), *(known[stage.holder].ravel() for stage in self._stages)])
        return self._final.function(*(known[value] for value in self._final.arguments)), flat

    def defects(self, result: Any, stages: Any, *arguments: Any) -> Any:
        """Return the residuals of the result and of every stage at the given values, joined."""
        known, start = dict(zip(self._inputs, arguments, strict=True)), 0
        for stage in self._stages:
            known[stage.holder] = stages[start : start + stage.holder.size].reshape(stage.holder.aval.shape)
            start += stage.holder.size

        def defect(stage: FoundStage, y: Any) -> Any:
            operands = [known[value] for value in stage.arguments]
            return stage.residual(y, *operands) if stage.residual else y - stage.function(*operands)

        inner = [defect(stage, known[stage.holder]).ravel() for stage in self._stages]
        return self.joined(defect(self._final, result), jnp.concatenate([jnp.zeros(0), *inner]))
