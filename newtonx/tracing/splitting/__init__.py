"""Find the stages in a plain function."""

from newtonx.tracing.splitting.split import Split, split_function
from newtonx.tracing.splitting.stages import FoundStage

__all__ = ["FoundStage", "Split", "split_function"]
