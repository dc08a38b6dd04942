import pystaneco as pse
from tests.advection_diffusion.plumes import lake, uneven_triangles
from tests.contract import Contract
from tests.edit_contract import EditContract


class TestAdvectionDiffusion(Contract, EditContract):
    name = "advection_diffusion"

    def table(self):
        return lake()

    def build(self, table, complete=False, **options):
        table = table.fillna(5.0) if complete else table
        return pse.AdvectionDiffusion("dye", table, **{"coords": ("x", "y"), "time": "day"} | options)

    def variants(self):
        varying = {"advection": "varying", "diffusion": "varying", "conservative": True}
        return [
            {"diffusion": "directional", "complete": True, "scheme": "explicit", "process_noise": "published"},
            {"mesh": uneven_triangles(), "substeps": 2, **varying},
            {"coords": "y", "advection": None, "scheme": "implicit"},
        ]
