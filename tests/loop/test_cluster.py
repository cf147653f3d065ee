import nbformat
import pytest

import ddrlib as ddr
from ddrlib.cli import main

CELL = """
import os, ddrlib as ddr
assert os.getpid() not in ddr.replicate(lambda seed: os.getpid(), 0, 3)
"""


@pytest.fixture(scope="module")
def scheduler():
    loopback = "127.0.0.1:0"
    with pytest.importorskip("distributed").LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=loopback,
        worker_dashboard_address=loopback,
    ) as cluster:
        yield cluster.scheduler_address


def test_a_cluster_gives_the_numbers_of_a_serial_run(scheduler):
    tank = ddr.plants.cylindrical_tank()
    loop = ddr.ClosedLoop(tank, [ddr.PI("H", "F_o", -3.0, 12.0)], 1.0, 100, sigma={"H": 0.02})

    def experiment(seed):
        return loop.run(ddr.EWMA({"H": 0.3}), seed=seed).cost(1, 1)

    serial = ddr.replicate(experiment, 0, 8, jobs=1)
    assert ddr.replicate(experiment, 0, 8, scheduler=scheduler) == serial


def test_reproduce_sends_a_notebooks_replicates_to_the_cluster(scheduler, tmp_path):
    about = {"language_info": {"name": "python"}}
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)], metadata=about)
    nbformat.write(notebook, tmp_path / "where.ipynb")
    command = ["reproduce", str(tmp_path / "where.ipynb"), "--out", str(tmp_path / "out")]
    assert main([*command, "--scheduler", scheduler]) == 0
