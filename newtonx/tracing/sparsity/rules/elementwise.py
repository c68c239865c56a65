"""Index-set rules for elementwise primitives."""

import numpy as np

from newtonx.tracing.sparsity.abstract_values import AbstractValue
from newtonx.tracing.sparsity.index_sets import IndexSets, union
from newtonx.tracing.sparsity.interpreter import SET_RULES, Operation, register

ELEMENTWISE = """
    abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi bessel_i0e bessel_i1e cbrt
    ceil clamp complex conj convert_element_type cos cosh cospi digamma erf erf_inv erfc exp exp2 exp2m1 expm1 floor
    igamma igamma_grad_a igammac imag integer_pow lgamma log log1p log2 log2p1 logistic max min neg nextafter not
    one_minus_square or polygamma polynomial pow real reduce_precision regularized_incomplete_beta rem round rsqrt sign
    sin sinh sinpi sqrt square sub tan tanh tanpi xor zeta
""".split()  # noqa: SIM905


def _broadcast(value: AbstractValue, operation: Operation) -> IndexSets:
    return value.index_sets.broadcast(value.shape, operation.shape)


def _scaled(value: AbstractValue, factor: AbstractValue, operation: Operation) -> IndexSets:
    """Return the index sets of `value`, emptied where `factor` is known to be zero."""
    support = factor.support() if value.index_sets else None
    return _broadcast(value, operation).keep(None if support is None else np.broadcast_to(support, operation.shape))


@register(SET_RULES, *ELEMENTWISE)
def _elementwise(operation: Operation) -> IndexSets:
    return union(_broadcast(value, operation) for value in operation.inputs)


@register(SET_RULES, "mul", "fma", "fmuladd")
def _multiply(operation: Operation) -> IndexSets:
    left, right, *addends = operation.inputs
    products = [_scaled(left, right, operation), _scaled(right, left, operation)]
    return union(products + [_broadcast(addend, operation) for addend in addends])


@register(SET_RULES, "div")
def _divide(operation: Operation) -> IndexSets:
    numerator, denominator = operation.inputs
    return union([_broadcast(numerator, operation), _scaled(denominator, numerator, operation)])


def possible_cases(which: AbstractValue, count: int) -> list[np.ndarray]:
    """Return, for each of `count` cases, where the selector `which` may choose it."""
    low, high = which.range.low, which.range.high
    # A selector out of range takes the nearest case.
    return [((low <= case) | (case == count - 1)) & ((high >= case) | (case == 0)) for case in range(count)]


@register(SET_RULES, "select_n")
def _select(operation: Operation) -> IndexSets:
    """Unite the index sets of the cases that each element may take."""
    which, *cases = operation.inputs
    if which.bounds is None:
        return union(case.index_sets for case in cases)
    masks = possible_cases(which, len(cases))
    return union(
        case.index_sets.keep(np.broadcast_to(mask, operation.shape)) for case, mask in zip(cases, masks, strict=True)
    )
