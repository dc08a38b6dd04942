import pystaneco as pse
from tests.contract import Contract
from tests.edit_contract import EditContract
from tests.spatial_linear.survey import survey


class TestSpatialLinear(Contract, EditContract):
    name = "spatial_linear"

    def table(self):
        return survey()

    def build(self, table, **options):
        defaults = {"coords": ("x", "y"), "random": "plot", "partition": "year"}
        return pse.SpatialLinear("log(lead) ~ depth + soil", table, **defaults | options)

    def variants(self):
        kinds = [{"covariance": kind} for kind in ("gaussian", "spherical", "matern32", None)]
        later = [
            {"covariance": "matern", "random": "depth|plot"},
            {"covariance": "jbessel"},
            {"covariance": "circular"},
        ]
        return [{}, {"covariance": "matern52", "anisotropy": True}, {"neighbours": 3, "random": ()}, *kinds, *later]
