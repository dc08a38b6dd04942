import pystaneco as pse
from tests.contract import Contract
from tests.edit_contract import EditContract
from tests.joint_counts.survey import catches

SHARED = {"dependence": "shared", "shared": "~ 1"}


class TestJointCounts(Contract, EditContract):
    name = "joint_counts"

    def table(self):
        return catches()

    def build(self, table, formula="a + b ~ gear + s(temperature, knots=4)", **options):
        return pse.JointCounts(formula, table, **{"zero": "~ depth", "exposure": "effort"} | options)

    def variants(self):
        return [
            {},
            {"formula": "a + b + c ~ 1", "zero": None},
            {"formula": "a ~ 1"},
            {"dependence": "shared", "shared_zero": True},
            {"formula": "a + b ~ 1", "dependence": None, "family": "negative_binomial"},
            {"formula": "a + b ~ (depth|gear)", "zero": "~ s(depth, knots=3) + (1|gear)", **SHARED},
            {"formula": "a + b + c ~ gear", "dependence": "factors", "family": "negative_binomial"},
            {"formula": "a + b ~ 1", "dependence": "factors", "zero": None},
        ]
