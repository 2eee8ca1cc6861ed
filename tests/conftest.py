import gc
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import cartopy
import matplotlib
import matplotlib.pyplot as plt
import pytest
import shapefile
from hypothesis import settings

import xtm
from helpers import fit, gaussian_fields, real_data

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=6, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """Every full collection would otherwise walk through all that has been imported."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(scope="session", autouse=True)
def one_coastline(tmp_path_factory):
    """A cartopy cache of our own, so that no map asks the network."""
    folder = tmp_path_factory.mktemp("cartopy")
    with shapefile.Writer(folder / "shapefiles/natural_earth/physical/ne_110m_coastline") as file:
        file.field("name", "C")
        file.line([[[170, -5], [178, 5]]])
        file.record("island")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(cartopy.config, "pre_existing_data_dir", folder)
        patch.setenv("CARTOPY_DATA_DIR", str(folder))
        yield folder


@pytest.fixture(autouse=True)
def _few_resamples(request, monkeypatch):
    """These folders test what `evaluate` reads and shows, and not how well it judges."""
    if request.path.parent.name in ("labels", "plot", "storage"):
        for module in ("chance", "return_levels"):
            monkeypatch.setattr(f"xtm.evaluation.{module}._RESAMPLES", 20)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def fields():
    return gaussian_fields()


@pytest.fixture(scope="session")
def model(fields):
    return fit(fields)


@pytest.fixture
def americas(monkeypatch):
    monkeypatch.setenv("XTM_DATA_DIR", str(real_data() / "registry"))
    return xtm.datasets.cesm_le_americas()


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.requested.append(self.path)
        if status := self.server.fault(self.path):
            self.send_error(status)
        else:
            super().do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server of `folder`. `fault(path)` may return a status to fail with."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    folder = tmp_path / "served"
    folder.mkdir()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as http:
        http.folder, http.url = folder, f"http://127.0.0.1:{http.server_port}"
        http.requested, http.fault = [], lambda path: None
        threading.Thread(target=partial(http.serve_forever, 0.01), daemon=True).start()
        yield http
        http.shutdown()
