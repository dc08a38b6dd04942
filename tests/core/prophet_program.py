"""The real CmdStan 2.37 executable in prophet's wheel, and simulated data for its program."""

import numpy as np

from pystaneco.engine.program import Program
from tools.stanc import prophet_models

EXECUTABLE = prophet_models() / "prophet_model.bin"
START = {"k": 0.5, "m": 0.1, "sigma_obs": 0.2}


def program():
    return Program.read(prophet_models() / "prophet.stan")


def data(rows=60):
    rng = np.random.default_rng(0)
    t, x = np.linspace(0, 1, rows), rng.standard_normal((rows, 2))
    y = 0.2 + 0.7 * t + x @ [0.3, -0.2] + rng.normal(0, 0.1, rows)
    sizes = {"T": rows, "K": 2, "S": 0, "trend_indicator": 0, "tau": 0.05, "t_change": []}
    return sizes | {"t": t, "cap": 0 * t, "y": y, "X": x, "sigmas": [1, 1], "s_a": [1, 1], "s_m": [0, 0]}


def stand_in_installation(folder):
    """A CmdStan folder with the real stanc, whose "compiler" points every program at prophet's executable."""
    (folder / "bin").mkdir(parents=True)
    (folder / "bin" / "stanc").symlink_to(next(prophet_models().glob("cmdstan-*/bin/stanc")))
    (folder / "makefile").write_text(
        "CMDSTAN_VERSION := 2.37.0\n"
        "%: %.stan\n"
        "\tbin/stanc $(STANCFLAGS) --o=$@.hpp $<\n"
        "\techo built >> builds.log; sleep 0.3\n"
        f'\tprintf \'#!/bin/sh\\nexec "{EXECUTABLE}" "$$@"\\n\' > $@; chmod +x $@\n'
    )
    return folder
