"""The entry that newtonx adds to the keys of JAX's caches, so that it can ask for a fresh trace.

Adding it changes every key once. So it is made as early as can be: inside a user's `jit` it would cost a compilation.
"""

import jax
import jax.extend  # which adds entries of its own in JAX 0.12

trace_number = jax.make_user_context(default_value=0)


class TraceNumber(int):
    """The value of that entry during one fresh trace. Its type tells our keys from all others."""
