"""Find the stages in a plain function."""

from newtonx.tracing.splitting.equations import calls_a_solver
from newtonx.tracing.splitting.split import Split, split_function
from newtonx.tracing.splitting.stages import FoundStage

__all__ = ["FoundStage", "Split", "calls_a_solver", "split_function"]
