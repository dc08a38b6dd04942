import pystaneco as pse
from tests.contract import Contract
from tests.edit_contract import EditContract
from tests.space_time_counts.reports import reports


class TestSpaceTimeCounts(Contract, EditContract):
    name = "space_time_counts"

    def table(self):
        return reports()

    def build(self, table, formula="a + b ~ regimes(index, count=2)", **options):
        defaults = {"coords": ("x", "y"), "time": "year", "zero": "~ log1p(people)", "knots": 4}
        return pse.SpaceTimeCounts(formula, table, **defaults | options)

    def variants(self):
        return [
            {},
            {"formula": "a ~ 0 + s(people, knots=3)", "zero": None, "dependence": None, "exposure": "area"},
            {"formula": "a + b ~ 1", "zero": "~ 1", "shared_zero": True, "zero_noise": False},
            {"zero": "~ s(people, knots=3) + (1|x:y)", "random": "year", "family": "negative_binomial"},
        ]
