"""A limit on the work of detecting patterns, for callers that can do without them."""

from dataclasses import dataclass


class DetectionAbandonedError(Exception):
    """Detection has stopped early. If the pattern `is_dense`, a larger budget would not help."""

    def __init__(self, *, is_dense: bool) -> None:
        super().__init__("the pattern is turning dense" if is_dense else "detection would cost too much")
        self.is_dense = is_dense


@dataclass
class DetectionBudget:
    """The work that detection may still do, in the unit of `newtonx.cost`."""

    work: float

    def spend(self, work: float) -> None:
        """Count work that is about to be done, or raise `DetectionAbandonedError` if too little is left."""
        self.work -= work
        if self.work < 0:
            raise DetectionAbandonedError(is_dense=False)
