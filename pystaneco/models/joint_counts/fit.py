"""A fitted model of joint counts."""

from typing import TYPE_CHECKING

from pystaneco.core.fit import Dimensions
from pystaneco.families.counts.fit import CountFit

if TYPE_CHECKING:
    from pystaneco.models.joint_counts.model import JointCounts  # noqa: F401


class JointCountsFit(CountFit["JointCounts"]):
    """Smooths, catch per unit effort, the causes of zeros, shared counts and checks."""

    def _dimensions(self) -> Dimensions:
        own = {"response": self.model._names}
        noise = {"variance": own, "shape": own, "correlation": own | {"other_response": self.model._names}}
        return {**super()._dimensions(), **noise}
