import itertools
import logging
import multiprocessing
import os
import queue
import subprocess
import sys
import threading
import time
import traceback
import types
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import desim
from desim.running import WorkerWarning
from desim.running.workers import dispatch, executors
from desim.running.workers import pool as processes
from tests.running.models import Desk, Draw, Failing, Killer, assert_same, draws

SCRIPT_STYLE = """
    import contextlib, dataclasses, enum, functools, random
    import desim

    print("imported")
    RATE = 1.0
    LOG = open(__file__)
    LOG.close()

    class g:
        doctors = 1

    class Kind(enum.Enum):
        URGENT = 1000

    @dataclasses.dataclass
    class Patient:
        kind: Kind

    @functools.lru_cache
    def hundred():
        return 100

    @contextlib.contextmanager
    def shift():
        yield RATE

    def run():
        with shift() as rate:
            patient = Patient(Kind.URGENT)
            base = patient.kind.value + hundred() * g.doctors + rate
        return {"base": base, "noise": random.random()}

    class Ward(desim.Model):
        beds: int
        extra: list = [1]

        @functools.cached_property
        def double(self):
            return 2 * self.beds

        def run(self, env, streams):
            return {"x": self.replace(beds=self.beds + 1).double * RATE}
"""


def test_workers_and_executors_give_identical_numbers(pool):
    models = [Desk(), Desk(servers=2), Desk(service=0.3)]
    here = desim.Simulator(workers=1).sample(models, 30, seed=3, common=False)
    with ThreadPoolExecutor(3) as threads:
        places = [{"workers": 2}, {"workers": 4}, {"executor": pool}]
        for place in [*places, {"executor": threads}]:
            sim = desim.Simulator(**place)
            assert_same(here, sim.sample(models, 30, seed=3, common=False))
            assert sim.simulated == 90
    assert len(multiprocessing.active_children()) == 1  # the pool's own


def test_dask_gives_identical_numbers(load):
    distributed = pytest.importorskip("distributed")
    module = load(SCRIPT_STYLE)
    module.g.doctors = 4
    models = [Desk(), desim.wrap(module.run), desim.wrap(lambda: np.random.random())]
    options = {"n_workers": 1, "threads_per_worker": 3, "dashboard_address": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Dask's own, about ports and sockets
        with (
            distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
            distributed.Client(cluster) as client,
        ):
            sim = desim.Simulator(executor=client.get_executor())
            assert executors.width_of(sim.executor) == 3
            there = sim.sample(models, 20, seed=1)
            with pytest.raises(desim.SimulationError, match="replication 3"):
                sim.sample(Failing(), 10)
    assert_same(desim.Simulator().sample(models, 20, seed=1), there)


def test_workers_see_the_module_as_it_is_now(load, elsewhere, capsys):
    module = load(SCRIPT_STYLE, "clinic")

    def base():
        return set(elsewhere.sample(desim.wrap(module.run), 4)["base"])

    assert base() == {1101}
    module.RATE, module.g.doctors = 7.0, 3
    assert base() == {1307}
    assert elsewhere.sample(module.Ward(beds=2), 2)["x"].tolist() == [42, 42]
    assert capsys.readouterr().out == "imported\n"
    module = load(SCRIPT_STYLE.replace("return 100", "return 200"), "clinic")
    assert base() == {1201}


def test_a_module_and_its_functions_share_their_state_in_a_worker(load, elsewhere):
    settings = load("LIMIT = 1\nOTHER = 1\ndef limit(): return LIMIT", "settings")
    model = load("""
        import settings

        def run(limit, name):
            from settings import limit as read
            settings.LIMIT = limit
            return {"limit": read(), "other": getattr(settings, name)}
    """)
    settings.OTHER = 9
    samples = elsewhere.sample(desim.wrap(model.run, limit=5, name="OTHER"), 2)
    assert samples["limit"].tolist() == [5, 5]
    assert samples["other"].tolist() == [9, 9]


def test_workers_follow_the_path_and_the_folder(tmp_path, monkeypatch, elsewhere):
    elsewhere.sample(Draw(), 2)
    (tmp_path / "late_helper.py").write_text("FACTOR = 3")
    (tmp_path / "data.txt").write_text("5")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)

    def run():
        import late_helper

        with open("data.txt") as file:
            return late_helper.FACTOR * int(file.read())

    assert elsewhere.sample(desim.wrap(run), 2)["value"].tolist() == [15, 15]
    sys.modules.pop("late_helper", None)


def test_changed_constants_of_an_installed_model_reach_workers(elsewhere, monkeypatch):
    treat = pytest.importorskip("treat_sim.model")
    monkeypatch.setattr(treat, "DEFAULT_N_TRIAGE", 17)
    model = desim.wrap(lambda: treat.DEFAULT_N_TRIAGE)
    assert elsewhere.sample(model, 1)["value"] == [17]


def test_a_script_without_a_main_guard_runs_once(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, random, desim\n"
        "from desim.running.workers import pool as processes\n"
        "print('top')\n"
        "model = desim.wrap(lambda: {'x': random.random(), 'pid': os.getpid()})\n"
        "here = desim.Simulator(workers=1).sample(model, 1, seed=1)\n"
        "for processes.CAN_FORK in {False, processes.CAN_FORK}:\n"
        "    there = desim.Simulator(workers=2).sample(model, 1, seed=1)\n"
        "    assert (here['x'] == there['x']).all()\n"
        "    assert os.getpid() not in there['pid']\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "top\n", "")


def test_workers_keep_to_one_thread(monkeypatch):
    import threadpoolctl

    def threads():
        pools = [each["num_threads"] for each in threadpoolctl.threadpool_info()]
        torch = sys.modules.get("torch")
        later = int(os.environ["OMP_NUM_THREADS"])
        return max([*pools, later, torch.get_num_threads() if torch else 1])

    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with threadpoolctl.threadpool_limits(2):
        samples = desim.Simulator(workers=2).sample(desim.wrap(threads), 2)
    assert samples["value"].tolist() == [1, 1]


def test_a_model_that_cannot_be_pickled(pool, monkeypatch):
    ones = (1 for _ in itertools.count())

    def run():
        return {"pid": os.getpid(), "x": next(ones) * np.random.random()}

    model = desim.wrap(run)
    with ThreadPoolExecutor(2) as threads:
        assert desim.Simulator(executor=threads).sample(model, 4).counts == [4]
    monkeypatch.setattr(processes, "CAN_FORK", False)
    monkeypatch.setattr(dispatch, "PROCESSES_PAY_SECONDS", 0)
    monkeypatch.setattr(dispatch, "_cores", lambda: 2)
    assert set(desim.Simulator().sample(model, 200)["pid"]) == {os.getpid()}
    with pytest.warns(WorkerWarning, match=r"cannot be sent.*generator"):
        assert set(desim.Simulator(workers=2).sample(model, 4)["pid"]) == {os.getpid()}
    with pytest.raises(desim.SimulationError, match=r"cannot be sent.*generator"):
        desim.Simulator(executor=pool).sample(model, 4)


def test_long_work_moves_to_workers_and_a_loop_of_tiny_calls_does_not(monkeypatch):
    model = desim.wrap(lambda: {"pid": os.getpid(), "x": np.random.random()})
    monkeypatch.setattr(dispatch, "_cores", lambda: 2)
    monkeypatch.setattr(dispatch, "ASKED_FOR_PAY_SECONDS", 100)
    sim = desim.Simulator(workers=2)
    pids = [set(sim.sample(model, 2)["pid"]) for _ in range(7)]
    assert os.getpid() not in pids[0]
    assert pids[-1] == {os.getpid()}
    monkeypatch.setattr(dispatch, "PROCESSES_PAY_SECONDS", 0)
    assert len(set(desim.Simulator().sample(model, 200)["pid"])) == 3


def test_warnings_and_prints_reach_the_caller(elsewhere, capsys):
    class Crowded(UserWarning):
        pass

    def run(seed):
        print("day", seed)
        warnings.warn("the ward is full", Crowded, stacklevel=1)
        return seed

    with pytest.warns(Crowded, match="the ward is full") as caught:
        samples = elsewhere.sample(desim.wrap(run), 5)
    assert caught[0].filename == __file__
    lines = capsys.readouterr().out.splitlines()
    assert sorted(lines) == sorted(f"day {seed:.0f}" for seed in samples["value"])


class Awkward(Exception):
    def __init__(self, text, *, code=None):
        super().__init__(text, threading.Lock())

    def __str__(self):
        return self.args[0]


@pytest.mark.parametrize("error", [KeyError, Awkward])
def test_the_first_failure_comes_back_with_its_traceback(elsewhere, error):
    with pytest.raises(desim.SimulationError, match="replication 5 with") as caught:
        elsewhere.sample(Failing(at=(5, 6, 30), error=error), 40, seed=1)
    assert type(caught.value.__cause__) is error
    assert "in deep_inside" in "".join(traceback.format_exception(caught.value))
    assert elsewhere.partial["x"].tolist() == draws(1, 5)


def test_a_killed_worker_loses_nothing(tmp_path):
    model = Killer(parent=os.getpid(), marker=str(tmp_path / "killed"))
    sim = desim.Simulator(workers=2)
    assert sim.sample(model, 40, seed=1)["x"].tolist() == draws(1, 40)
    assert (tmp_path / "killed").exists()
    assert sim.simulated == 40


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_broken_executor_loses_nothing(tmp_path):
    model = Killer(parent=os.getpid(), marker=str(tmp_path / "killed"))
    with ProcessPoolExecutor(1) as doomed, pytest.warns(WorkerWarning):
        samples = desim.Simulator(executor=doomed).sample(model, 40, seed=1)
    assert samples["x"].tolist() == draws(1, 40)


def test_a_run_that_always_kills_its_worker_is_named():
    model = Killer(parent=os.getpid())
    with pytest.raises(desim.SimulationError, match=r"replication 7 .*worker died"):
        desim.Simulator(workers=2).sample(model, 20, seed=1)
    samples = desim.Simulator(workers=2, on_error="record").sample(model, 20, seed=1)
    assert [failure.replication for failure in samples.failures] == [7]
    assert np.isnan(samples["x"]).sum() == 1


class Shared(Executor):
    """Like Dask with one worker: a death fails all its tasks, and equal ones later."""

    max_workers = 2

    class KilledWorker(Exception):
        pass

    def __init__(self):
        self.held, self.failed = queue.SimpleQueue(), []
        self.worker = threading.Thread(target=self.work)
        self.worker.start()

    def submit(self, task):
        self.held.put((future := Future(), task))
        return future

    def shutdown(self, wait=True):
        self.held.put(None)
        self.worker.join()

    def work(self):
        for future, task in iter(self.held.get, None):
            fatal = any(job.start <= 3 < job.start + job.n for job in task.batch)
            if not fatal and task not in self.failed:
                future.set_result(task())
                continue
            time.sleep(0.02)
            others = [self.held.get() for _ in range(self.held.qsize())]
            for each, lost in [(future, task), *others]:
                self.failed.append(lost)
                each.set_exception(self.KilledWorker())


def test_only_the_run_that_kills_a_shared_worker_is_blamed():
    with Shared() as cluster:
        sim = desim.Simulator(executor=cluster, on_error="record")
        samples = sim.sample(Draw(), 8, seed=1)
    assert [failure.replication for failure in samples.failures] == [3]
    assert np.delete(samples["x"], 3).tolist() == np.delete(draws(1, 8), 3).tolist()


def test_a_cluster_without_workers_is_reported(monkeypatch):
    class Empty(Executor):
        _client = types.SimpleNamespace(nthreads=dict)

        def submit(self, task):
            return Future()

    monkeypatch.setattr(executors, "EMPTY_CLUSTER_SECONDS", 0)
    with pytest.raises(WorkerWarning, match="no workers"):
        desim.Simulator(executor=Empty()).sample(Draw(), 2)


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_workers_end_when_their_parent_is_killed():
    ours, theirs = multiprocessing.Pipe(duplex=False)

    def endless():
        theirs.send("started")
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            pass

    study = desim.Simulator(workers=2).sample
    fork = multiprocessing.get_context("fork")
    parent = fork.Process(target=study, args=(desim.wrap(endless), 2))
    parent.start()
    theirs.close()
    assert [ours.recv(), ours.recv()] == ["started"] * 2
    parent.kill()
    assert ours.poll(30)  # the pipe closes when the last process that has it ends
    with ours, pytest.raises(EOFError):
        ours.recv()
    parent.join()


TYPED = """
import functools, random, typing

T = typing.TypeVar("T")
Minutes = typing.NewType("Minutes", float)

class Box(typing.Generic[T]):
    item: T

@functools.singledispatch
def size(item):
    return 1

@size.register
def _(item: Box):
    return 100

def day():
    return Minutes(size(Box()) + size("other") + random.random())
"""


def test_workers_that_are_not_forks_give_identical_numbers(load, monkeypatch, capsys):
    """As on macOS and Windows, where the model is pickled."""
    model = desim.wrap(load(TYPED + "print('imported')").day)
    here = desim.Simulator(workers=1).sample(model, 6, seed=1)["value"]
    monkeypatch.setattr(processes, "CAN_FORK", False)
    there = desim.Simulator(workers=2).sample(model, 6, seed=1)["value"]
    assert there.tolist() == here.tolist() and (here // 1 == 101).all()
    assert capsys.readouterr().out == "imported\n"


def test_a_logger_set_up_in_a_worker_is_heard_in_every_batch(elsewhere, capsys):
    def logged(seed):
        logger = logging.getLogger("in_a_worker")
        if not logger.handlers:
            logger.addHandler(logging.StreamHandler())
            logger.propagate = False
        logger.warning("a day went by")
        return seed

    elsewhere.sample(desim.wrap(logged), 9, seed=1)
    assert capsys.readouterr().err == "a day went by\n" * 9
