import json
import os
import random
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pandas as pd
import pytest

import fho
from fho.workflows.estimate import estimate_many
from fho.workflows.parallel import run_all

MONOD = Path(__file__).parents[2] / "formulations" / "monod.toml"


def test_processes_keep_the_order_and_use_one_blas_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    done = []
    outcomes = run_all(
        lambda k: (k * k, os.getpid(), os.environ["OPENBLAS_NUM_THREADS"]), range(200), 2, None, done.append
    )
    squares, workers, threads = zip(*outcomes, strict=True)
    assert list(squares) == [k * k for k in range(200)]
    assert os.getpid() not in workers
    assert set(threads) == {"1"}
    assert os.environ["OPENBLAS_NUM_THREADS"] == "8"
    assert done == [k / 200 for k in range(1, 201)]


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_error_keeps_its_type_and_message(jobs):
    def work(k):
        if k:
            raise fho.InputError(f"task {k} is bad")

    with pytest.raises(fho.InputError, match=r"^task 1 is bad$"):
        run_all(work, range(4), jobs)


def test_a_task_that_kills_its_worker_is_the_only_one_lost():
    outcomes = run_all(lambda k: os._exit(3) if k == 2 else k, range(80), 2, lost=lambda k: -k)
    assert outcomes == [0, 1, -2, *range(3, 80)]
    with pytest.raises(fho.SolveError, match="1 of 2 was lost"):
        run_all(lambda k: k or os._exit(3), range(2), 2)


def test_a_script_needs_no_main_guard_and_its_workers_leave_quietly(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "from fho.workflows.parallel import run_all\n"
        "def work(k):\n    import pyomo.core\n    return abs(k)\n"
        "print('start')\nprint(run_all(work, [-1, -2, -3], jobs=2))\n"
    )
    ran = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (ran.stdout, ran.stderr) == ("start\n[1, 2, 3]\n", "")


@pytest.mark.parametrize("jobs", [0, -1, 1.5, "2"])
def test_bad_jobs_are_refused(jobs):
    with pytest.raises(fho.InputError, match="jobs must be"):
        run_all(abs, [1], jobs)


def test_without_dask_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "fho.workflows.cluster", raising=False)
    with pytest.raises(fho.InputError, match=r"pip install"):
        run_all(abs, [1], scheduler="unused://")


@pytest.mark.parametrize("listening", [False, True])
def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch, listening):
    monkeypatch.setattr("fho.workflows.cluster.CONNECTING", 0.3)
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if listening:
            mute.listen()
        with pytest.raises(fho.InputError, match="no Dask scheduler answers"):
            run_all(abs, [1], scheduler=f"tcp://127.0.0.1:{mute.getsockname()[1]}")


@contextmanager
def dask(folder, *arguments, **environment):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", "dask", *arguments, *local]
    process = subprocess.Popen(
        command, cwd=folder, env=os.environ | environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def address_in(file):
    for _ in range(1200):
        try:
            return json.loads(file.read_text())["address"]
        except (OSError, ValueError):
            time.sleep(0.05)
    pytest.fail("the scheduler did not start")


def test_a_dask_cluster_gives_the_same_results_without_the_files(tmp_path, monkeypatch):
    remote, local = tmp_path / "remote", tmp_path / "local"
    remote.mkdir()
    for seed in range(2):
        fho.simulate(MONOD, seed).save(local / str(seed))
    shutil.copy(MONOD, local)
    monkeypatch.chdir(local)
    runs = ["0/run.csv", "1/run.csv"]

    with dask(remote, "scheduler", "--port", "0", "--scheduler-file", "scheduler.json"):
        address = address_in(remote / "scheduler.json")
        with monkeypatch.context() as patch, pytest.raises(fho.InputError, match="no workers"):
            patch.setattr("fho.workflows.cluster.DESERTED", 0.1)
            run_all(abs, [1], scheduler=address)
        worker = "worker", address, "--no-nanny", "--nthreads", "2"
        with dask(remote, *worker), dask(remote, *worker):
            assert set(run_all(lambda _: os.getcwd(), range(4), scheduler=address)) == {str(remote)}
            study = fho.compare("monod.toml", methods="asymptotic", replicates=6, scheduler=address)
            results = estimate_many("monod.toml", runs, "asymptotic", scheduler=address)
            with pytest.raises(ZeroDivisionError):
                run_all(lambda k: 1 / k, [1, 0], scheduler=address)

    here = fho.compare("monod.toml", methods="asymptotic", replicates=6)
    pd.testing.assert_frame_equal(study.scores.drop(columns="seconds"), here.scores.drop(columns="seconds"))
    for result, run in zip(results, runs, strict=True):
        pd.testing.assert_frame_equal(result.states, fho.estimate("monod.toml", run, "asymptotic").states)


@pytest.fixture
def scheduler(tmp_path):
    with dask(tmp_path, "scheduler", "--port", "0", "--scheduler-file", "scheduler.json"):
        yield address_in(tmp_path / "scheduler.json")


@contextmanager
def slow_link(address, rate):
    """The address of a relay that passes on `rate` bytes a second."""

    def pump(source, sink):
        with suppress(OSError), sink:
            while chunk := source.recv(16384):
                time.sleep(len(chunk) / rate)
                sink.sendall(chunk)

    def relay():
        with suppress(OSError):
            while True:
                near, far = server.accept()[0], socket.create_connection(("127.0.0.1", int(address.split(":")[-1])))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=relay, daemon=True).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


def test_a_slow_download_ends_and_so_does_the_wait_for_a_lost_result(tmp_path, scheduler, monkeypatch):
    from fho.workflows.cluster import Cluster

    with dask(tmp_path, "worker", scheduler, "--no-nanny") as worker, slow_link(scheduler, 750_000) as address:
        outcomes = run_all(lambda seed: random.Random(seed).randbytes(1_000_000), [1], scheduler=address)
        assert outcomes == [random.Random(1).randbytes(1_000_000)]
        with closing(Cluster(scheduler)) as cluster:
            ticket = cluster.submit(int)
            assert ticket.exception() is None
            worker.kill()
            worker.wait()
            monkeypatch.setattr("fho.workflows.cluster.DESERTED", 0.1)
            with pytest.raises(fho.InputError, match="no workers"):
                cluster.collect(ticket)


def test_a_worker_is_refused_if_its_code_differs_though_its_version_does_not(tmp_path, scheduler):
    copy = shutil.copytree(Path(fho.__file__).parent, tmp_path / "fho", ignore=shutil.ignore_patterns("__pycache__"))
    module, mark = copy / "errors.py", tmp_path / "ran"
    source = module.read_text(encoding="utf-8")
    worker = "worker", scheduler, "--no-nanny"

    module.write_text(source + "CHANGED = True\n", encoding="utf-8")
    with dask(tmp_path, *worker, PYTHONPATH=str(tmp_path)):
        for _ in range(2):  # mending its files does not change what a worker has loaded
            with pytest.raises(fho.InputError, match=r"worker at tcp://127.0.0.1:\d+ runs fho .* restart"):
                run_all(Path.touch, [mark], scheduler=scheduler)
            module.write_text(source, encoding="utf-8", newline="\r\n")
    assert not mark.exists()
    with dask(tmp_path, *worker, PYTHONPATH=str(tmp_path)):  # neither the place nor the line ends count
        assert run_all(lambda _: sys.modules["fho"].__file__, [0], scheduler=scheduler) == [str(copy / "__init__.py")]
