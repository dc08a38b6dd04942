from tests.condition_index.survey import build, survey
from tests.contract import Contract
from tests.edit_contract import EditContract


class TestConditionIndex(Contract, EditContract):
    name = "condition_index"

    def table(self):
        return survey()

    def build(self, table, **options):
        return build(table, **options)

    def new(self):
        table = self.table().iloc[[5, 0, 3, 7]]
        return table.assign(x=table["x"] + [0, 2, 3, 0])

    def variants(self):
        return [
            {},
            {"formula": "mean_c + cover + weeds ~ 1", "thresholds": "separate", "neighbours": 3},
            {"formula": "mean_c ~ 1"},
            {"formula": "cover ~ 1"},
        ]
