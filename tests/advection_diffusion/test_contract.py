import pandas as pd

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
        inflow = pd.DataFrame({"y": -1, "day": [0, 1.5, 4], "dye": [5, 6, 4]})
        sources = pd.DataFrame({"y": [1, 2], "strength": [0.5, None]})
        varying = {"advection": "varying", "diffusion": "varying", "conservative": True}
        return [
            {"diffusion": "directional", "complete": True, "scheme": "explicit", "process_noise": "published"},
            {"mesh": uneven_triangles(), "substeps": 2, **varying},
            {"coords": "y", "advection": None, "scheme": "implicit"},
            {"coords": "y", "inflow": inflow, "decay": "constant", "sources": sources, "substeps": 6},
            {"coords": "y", "inflow": "estimated", "substeps": 2},
            {"shores": "closed"},
        ]
