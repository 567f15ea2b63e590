import os
import platform
import signal
import socket
import sys
import time

import dask
import psutil
import pytest
from distributed import Client

from tests.cluster import start_cluster
from tests.stan.toolchain.support import PROBE, finish, is_alive, start_script, wait_until
from twostage_stan.errors import InputError, TwoStageError
from twostage_stan.parallel.executor import open_executor
from twostage_stan.parallel.window import TASKS_PER_WORKER
from twostage_stan.stan.toolchain import executable

UNGUARDED = """
import os
import numpy
import threadpoolctl
from twostage_stan.parallel.executor import open_executor

def threads(task):
    numpy.ones(2) @ numpy.ones(2)
    return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()), os.getpid() == parent

parent = os.getpid()
print("started")
before = threads(0)
with open_executor(2) as executor:
    print(*set(executor.map(threads, range(4))), *set(executor.map(threads, range(4), in_process=True)))
print(threads(0) == before)
"""
ENDLESS = """
import signal
from tests.stan.toolchain.support import FOREVER, evaluate, probe_data
from twostage_stan.parallel.executor import open_executor

signal.signal(signal.SIGINT, signal.default_int_handler)
with open_executor(2) as executor:
    list(executor.map(evaluate, [probe_data(busy=FOREVER)] * 5, in_process={in_process}))
"""


@pytest.mark.parametrize(("workers", "in_process"), [(1, False), (2, False), (3, True)])
def test_results_keep_their_order_and_tasks_are_taken_lazily(workers, in_process):
    taken = []

    def tasks():
        for task in range(40):
            taken.append(task)
            yield task

    def square(task):
        time.sleep(0.01 * (task % 3 == 0))
        return task**2

    with open_executor(workers) as executor:
        results = executor.map(square, tasks(), in_process=in_process)
        assert next(results) == 0
        assert len(taken) == TASKS_PER_WORKER * workers
        assert list(results) == [task**2 for task in range(1, 40)]
        with pytest.raises(ZeroDivisionError):
            list(executor.map(lambda task: 1 / task, [1, 0, 2], in_process=in_process))


def test_threads_start_no_process():
    before = set(psutil.Process().children())
    with open_executor(2) as executor:
        assert set(executor.map(lambda _: os.getpid(), range(4), in_process=True)) == {os.getpid()}
        assert set(psutil.Process().children()) <= before


def test_a_script_needs_no_main_guard_and_blas_gets_one_thread(tmp_path):
    script = start_script(tmp_path / "script.py", UNGUARDED, OMP_NUM_THREADS=2, OPENBLAS_NUM_THREADS=2)
    assert finish(script).splitlines() == ["started", "(1, False) (1, True)", "True"]


ALLOCATING = """
import resource
import numpy
from twostage_stan.parallel.dask import _Call

def page_faults(repeats):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(repeats):
        numpy.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(page_faults(100), _Call(page_faults, 100)())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_task_reuses_freed_memory_despite_the_environment_of_a_dask_worker(tmp_path):
    variables = dask.config.get("distributed.nanny.pre-spawn-environ")
    plain, in_a_task = map(int, finish(start_script(tmp_path / "script.py", ALLOCATING, **variables)).split())
    assert in_a_task < plain / 10


def test_a_dead_worker_is_explained():
    with pytest.raises(TwoStageError, match="fewer --workers"), open_executor(2) as executor:
        list(executor.map(os._exit, [1]))


@pytest.mark.parametrize("in_process", [True, False])
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_a_killed_run(tmp_path, how, in_process):
    executable(PROBE)
    script = start_script(tmp_path / "script.py", ENDLESS.format(in_process=in_process), TMPDIR=tmp_path)
    family = []

    def both_chains_run():
        family[:] = psutil.Process(script.pid).children(recursive=True)
        return len(list(tmp_path.glob("twostage-stan-scratch-*/*.csv"))) == 2

    try:
        wait_until(both_chains_run)
        both_chains_run()
        assert [process.name() for process in family].count("probe") == 2
        script.send_signal(how)
        script.communicate(timeout=60)
        wait_until(lambda: not any(map(is_alive, family)), seconds=60)
    finally:
        script.kill()
        for process in filter(is_alive, family):
            process.kill()
    if how == signal.SIGINT and in_process:
        assert not list(tmp_path.glob("twostage-stan-scratch-*"))


def test_dask_workers_build_their_own_executables_and_one_may_die(tmp_path):
    def draw(task):
        from tests.stan.toolchain.support import probe_data
        from twostage_stan.stan.toolchain import sample

        program, seed = task
        return sample(program, probe_data(scale=[1.0] * 20), seed=seed, iter_sampling=5).draws.tobytes()

    tasks = [(PROBE, seed) for seed in range(30)]
    with open_executor(2) as executor:
        expected = list(executor.map(draw, tasks, in_process=True))
    with start_cluster(tmp_path) as cluster:
        with Client(cluster.address) as client:
            with open_executor(scheduler=client) as executor:
                assert executor.workers == 2
                assert list(executor.map(draw, tasks[:8])) == expected[:8]
                assert list(executor.map(len, [(sum, [1, 2])])) == [2]
            assert client.status == "running"
        assert [[path.name for path in cluster.executables(worker)] for worker in (0, 1)] == [["probe"]] * 2

        with open_executor(scheduler=cluster.address) as executor:
            results = executor.map(draw, tasks, in_process=True)
            first = next(results)
            cluster.workers[0].kill()
            assert [first, *results] == expected

            results = executor.map(time.sleep, [0, 600])
            next(results)
            cluster.scheduler.kill()
            quickly = dask.config.set({"distributed.comm.timeouts.connect": "1s"})
            with quickly, pytest.raises(TwoStageError, match="Lost the connection"):
                next(results)


def test_an_unreachable_scheduler_is_explained():
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.5s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(TwoStageError, match="No Dask scheduler answers"), open_executor(None, address):
            pass


def test_without_dask_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(TwoStageError, match="pip install"), open_executor(None, "nonsense://"):
        pass


@pytest.mark.parametrize(("workers", "scheduler"), [(0, None), (None, "nonsense://"), (None, 8786)])
def test_bad_options_are_bad_input(workers, scheduler):
    with pytest.raises(InputError), open_executor(workers, scheduler):
        pass
