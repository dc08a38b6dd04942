from tests.contract import Contract
from tests.edit_contract import EditContract
from tests.ordinal_abundance.atlas import SITES, build


class TestOrdinalAbundance(Contract, EditContract):
    name = "ordinal_abundance"

    def table(self):
        return SITES.copy()

    def build(self, table, **options):
        return build(table, **options)

    def variants(self):
        presence = {"formula": "found ~ rain", "levels": None, "spatial_variance": 0.1, "graph": "voronoi"}
        return [{}, presence, {"spatial_variance": 0}, {"block": 2}]
