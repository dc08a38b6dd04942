from functools import partial

import pystaneco as pse
from tests.contract import Contract
from tests.edit_contract import EditContract
from tests.moving_knot_dynamics.bumps import travelling_bump


class TestMovingKnotDynamics(Contract, EditContract):
    name = "moving_knot_dynamics"

    def table(self):
        return travelling_bump(times=6, each=25)

    def build(self, table, **options):
        defaults = {"coords": ("x", "y"), "time": "t", "fixed_knots": 4, "moving_knots": 1}
        return pse.MovingKnotDynamics("z", table, **defaults | options)

    def test_a_harmless_edit_shows_its_parameter_and_gets_no_warning(self, exported, tmp_path, monkeypatch):
        has_remainder = "remainder" in exported.read_text(encoding="utf-8")
        monkeypatch.setattr(self, "build", partial(self.build, remainder=has_remainder))
        super().test_a_harmless_edit_shows_its_parameter_and_gets_no_warning(exported, tmp_path)

    def variants(self):
        return [
            {},
            {"moving_knots": 2, "clamped": False, "persistent": False, "drift": False, "propagator": "free"},
            {"moving_knots": 0, "coords": "x"},
            {"moving_knots": 1, "remainder": False, "wishart": 6},
        ]
