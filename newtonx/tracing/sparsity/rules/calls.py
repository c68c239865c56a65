"""Rules for calls and branches."""

from newtonx.tracing import jaxprs
from newtonx.tracing.sparsity.abstract_values import AbstractValue, join
from newtonx.tracing.sparsity.interpreter import VALUE_RULES, Operation, assume_dense, register
from newtonx.tracing.sparsity.rules.elementwise import possible_cases

_SPARSE_PRIMITIVES = """
    bcoo_dot_general bcoo_dot_general_sampled bcoo_extract bcoo_fromdense bcoo_sort_indices bcoo_spdot_general
    bcoo_sum_duplicates bcoo_todense bcoo_transpose bcsr_dot_general bcsr_extract bcsr_fromdense bcsr_todense
    coo_fromdense coo_matmat coo_matvec coo_todense csr_fromdense csr_matmat csr_matvec csr_todense
""".split()  # noqa: SIM905


# A custom rule has been applied by now, so a call that still carries one is only run for its value.
@register(VALUE_RULES, "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "linear_call")
@register(VALUE_RULES, "call", "checkpoint", "closed_call", "composite", "eval_jaxpr", "jit", "remat2")
def _call(operation: Operation) -> list[AbstractValue]:
    return operation.interpreter.run(jaxprs.called_jaxpr(operation.equation), operation.inputs, operation.wanted)


@register(VALUE_RULES, *_SPARSE_PRIMITIVES)
def _call_sparse(operation: Operation) -> list[AbstractValue]:
    """Interpret a primitive of `jax.experimental.sparse` by its implementation, or else as dense."""
    equation, interpreter = operation.equation, operation.interpreter
    jaxpr = interpreter.memoize(equation, "implementation", lambda: jaxprs.sparse_implementation(equation))
    if jaxpr is not None:
        return interpreter.run(jaxpr, operation.inputs, operation.wanted)
    if not operation.is_active:
        return operation.outputs
    return [output.with_sets(sets) for output, sets in zip(operation.outputs, assume_dense(operation), strict=True)]


@register(VALUE_RULES, "cond")
def _branch(operation: Operation) -> list[AbstractValue]:
    """Join the results of the branches that a `cond` may take."""
    which, *operands = operation.inputs
    branches = operation.params["branches"]
    results = [
        operation.interpreter.run(branch, operands, operation.wanted)
        for branch, possible in zip(branches, possible_cases(which, len(branches)), strict=True)
        if possible
    ]
    return [join(alternatives) for alternatives in zip(*results, strict=True)]
