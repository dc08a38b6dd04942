from tests.contract import Contract
from tests.edit_contract import EditContract
from tests.spatial_glm.trawls import build, trawls

AMOUNTS = "I(0.05 + catch / (catch + 3) / 2) ~ 1"


class TestSpatialGlm(Contract, EditContract):
    name = "spatial_glm"

    def table(self):
        return trawls()

    def build(self, table, **options):
        return build(table, **options)

    def new(self):
        table = self.table().iloc[[5, 0, 3, 7]]
        return table.assign(x=table["x"] + [0, 0.2, 0.3, 0])

    def variants(self):
        return [
            {},
            {
                "formula": "catch ~ s(depth, knots=4) + (1|boat)",
                "family": "tweedie",
                "time": "year",
                "over_time": "ar1",
            },
            {"formula": "catch ~ (1|boat)", "family": "delta_gamma", "graph": "voronoi", "exposure": "effort"},
            {"formula": "catch ~ 1", "family": "negative_binomial", "spatial": False, "time": "year"},
            {"formula": "I(catch > 0) ~ 1", "family": "binomial", "time": "year", "over_time": "random_walk"},
            *({"formula": AMOUNTS, "family": name, "spatial": False} for name in ("lognormal", "beta", "student_t")),
        ]
