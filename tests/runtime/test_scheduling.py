"""`busy_poll`, `cpus` and `priority`, on real processes."""

import os
from pathlib import Path

import pytest

from support import children, cli, free_endpoint, robot, started, subscribed

CORES = os.sched_getaffinity(0)


def threads(pid):
    return [int(task.name) for task in Path(f"/proc/{pid}/task").iterdir()]


def observe(settings, look):
    """What `look` finds in the threads of the runner, and in those of its worker."""
    endpoint = free_endpoint()
    flags = [f"--set=processes={settings}", "--set=control.subscribers=1"]
    with subscribed(endpoint) as receive, started(*robot(*flags, endpoint=endpoint)) as run:
        assert [receive()["seq"] for _ in range(100)] == list(range(100))
        found = [[*map(look, threads(pid))] for pid in (run.pid, *children(run.pid))]
        run.terminate()
        assert run.wait() == 0
    return found


def test_cpus_hold_for_every_thread_of_that_process_alone():
    one = {min(CORES)}
    runner, worker = observe({"main": {"cpus": [*one], "busy_poll": True}}, os.sched_getaffinity)
    assert all(cores == one for cores in runner)
    assert all(cores == CORES for cores in worker)


def test_priority_holds_for_every_thread_of_that_process_alone():
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(7))
    except PermissionError:
        pytest.skip("real-time priority is not allowed here")
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    runner, worker = observe({"main": {"priority": 7}}, os.sched_getparam)
    assert {found.sched_priority for found in runner} == {7}
    assert {found.sched_priority for found in worker} == {0}


@pytest.mark.parametrize("process", ["main", "sensor"])
def test_a_core_that_is_not_there_is_named(process):
    done = cli(
        *robot(f"--set=processes={ {process: {'cpus': [8000]}} }"), status=2, own_process=True
    )
    assert f"{process}.cpus" in done.stderr
