import pystaneco as pse
from tests.contract import Contract
from tests.edit_contract import EditContract
from tests.fields.scenes import drifting_waves


class TestWaveletDynamics(Contract, EditContract):
    name = "wavelet_dynamics"

    def table(self):
        return drifting_waves((6, 4, 3))

    def build(self, table, **options):
        return pse.WaveletDynamics("z", table, **{"coords": ("x", "y"), "time": "t", "levels": 1} | options)

    def variants(self):
        return [
            {"coarse": 1, "finest": "separate"},
            {"drift": "constant"},
            {"finest": "noise"},
            {"levels": 2, "mapping": "group", "propagator": "free", "order": 0},
            {"coarse": 0, "order": 1},
            {"wishart": 20},
        ]


class TestWaveletDynamicsWithGaps:
    """The parts of the contract that missing pixels and frames change."""

    def table(self):
        return drifting_waves((6, 4, 3), missing=0.2).query("t != 3")

    build, density, variants = TestWaveletDynamics.build, Contract.density, TestWaveletDynamics.variants
    test_row_order_does_not_change_the_density = Contract.test_row_order_does_not_change_the_density
    test_the_engines_agree = Contract.test_the_engines_agree
