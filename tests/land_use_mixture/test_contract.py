from types import MappingProxyType

import pandas as pd

from tests.contract import Contract
from tests.edit_contract import EditContract
from tests.land_use_mixture.rivers import FIRST_FORM, mixture, samples, sites


class TestLandUseMixture(Contract, EditContract):
    name = "land_use_mixture"
    quick = MappingProxyType({"method": "laplace", "draws": 60, "chains": 1, "warmup": 30})
    form = MappingProxyType({})

    def table(self):
        return samples()

    def build(self, table, **options):
        """Each half of the map has every land use, so that a spatial fold has something to learn from."""
        listed = sites().assign(x=[0.0, 1.1, 2.2, 7.0, 6.1, 3.3, 9.0, 8.4])
        return mixture(table, **{"sites": listed, **self.form} | options)

    def released(self, folder):
        """That program is compared with the model that it states."""
        self.form = FIRST_FORM
        return super().released(folder)

    def new(self):
        shares = {"forest": [0.2, None, 0.5, 0.5], "arable": [0.8, None, 0.3, 0.3], "urban": [0, None, 0.2, 0.2]}
        dates = ["2016-03-01", "2015-08-20", "2016-11-11", "2018-02-01"]
        return pd.DataFrame({"site": list("yczz"), "date": dates, "x": [2, None, 6, 6], "y": 3.0, **shares})

    def variants(self):
        """The coupling's prior does not enter Stan's density. test_labels.py holds it to enumeration."""
        later = {"season": "changing", "autocorrelation": False}
        return [{"coupling": 0.5}, {"spatial": False, "noise": "separate", **later}]
