import os
import re
import threading
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite(
    "tests.contract", "tests.plain.contract", "tests.edit_contract", "tests.quick_stress", "tests.support"
)


def pytest_addoption(parser):
    parser.addoption("--reseed", type=int, help="change every seed, and the last bits of the data that Stan is given")


def pytest_configure(config):
    if (shift := config.getoption("--reseed")) is None:
        return
    from pystaneco.engine import embedded
    from tests.support import nudged

    seeded, build = np.random.default_rng, embedded._build
    np.random.default_rng = lambda seed=None: seeded(
        [*np.ravel(seed), 10_000 + shift] if isinstance(seed, int | np.integer | list | tuple) else seed
    )
    embedded._build = lambda program, data: build(program, {name: nudged(data[name], shift) for name in data})


@cache
def _pins_data(path):
    return bool(re.search(r"\bsame_data\(|\bquick_stress\b", path.read_text(encoding="utf-8")))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("stochastic") and _pins_data(item.path):
            item.add_marker(pytest.mark.pinned_data)
    for item in items if config.getoption("--reseed") is not None else ():
        if item.get_closest_marker("fixed_seed"):
            item.add_marker(pytest.mark.skip(reason="compares with results of the unchanged seeds"))


class _Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="session", autouse=True)
def mirror(tmp_path_factory):
    """A server on loopback that stands in for the download host. It serves what a test puts in `.folder`."""
    folder = tmp_path_factory.mktemp("mirror")
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(_Quiet, directory=folder))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    os.environ["PYSTANECO_MIRROR"] = f"http://127.0.0.1:{server.server_port}"
    os.environ["no_proxy"] = "127.0.0.1"
    yield SimpleNamespace(folder=folder)
    server.shutdown()


@pytest.fixture(scope="session", params=["embedded", *(["cmdstan"] if os.environ.get("CMDSTAN") else [])])
def engine(request):
    """Each engine to test: CmdStan too, where $CMDSTAN is set."""
    return request.param
