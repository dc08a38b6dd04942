"""Which parts the model has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice, listing
from pystaneco.inputs.rules import first_rules

_CHOICES: dict[str, tuple[Any, ...]] = {
    "noise": ("site", "shared", "separate"),
    "departures": (True, False),
    "date_effect": (True, False),
    "autocorrelation": (True, False),
    "season": ("fixed", "changing"),
    "curves": ("basis", "stl"),
    "influence": ("area", "equal"),
}
_FIRST_RELEASE = {"noise": "shared", "departures": False, "date_effect": False}
_SOURCE = {"noise": "separate", "departures": False, "date_effect": False, "autocorrelation": False}


@dataclass(frozen=True)
class Form:
    """The constructor's options of these names, with none left open."""

    noise: str
    departures: bool
    date_effect: bool
    autocorrelation: bool
    season: str
    curves: str
    influence: str

    @classmethod
    def of(cls, given: Mapping[str, Any], released: bool) -> "Form":
        """An option of None takes its default. For a `released` program, or a fit of that release, it is as then."""
        usual = _SOURCE if given["curves"] == "stl" else _FIRST_RELEASE if released or first_rules() else {}
        chosen = {}
        for name, choices in _CHOICES.items():
            value = usual.get(name, choices[0]) if given[name] is None else given[name]
            chosen[name] = choices[choices.index(choice(value, choices, f"value of {name}="))]
        form = cls(**chosen)
        if form.curves == "stl" and (form.departures or form.season != "fixed"):
            raise InputError('curves="stl" takes neither departures= nor season=. STL\'s season changes by itself.')
        return form

    def refuse_for_a_released_program(self, covariates: bool, censored: bool) -> None:
        asked = {
            'noise="site"': self.noise == "site",
            "departures=True": self.departures,
            "date_effect=True": self.date_effect,
            "autocorrelation=False": not self.autocorrelation,
            'curves="stl"': self.curves == "stl",
            "covariates": covariates,
            "censored=": censored,
        }
        if later := [name for name, used in asked.items() if used]:
            raise InputError(f"This Stan program is from before {listing(later)}. Edit a fresh export_stan() copy.")
