import os
import signal
import subprocess
import sys
import threading
import time

import pytest

from mlse.core.errors import SettingsError
from mlse.core.progress import silent
from mlse.parallel.jobs import WorkerError
from mlse.parallel.mapping import Work, map_all, mapping

posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

PREAMBLE = """
import os, signal, time
from mlse.core.progress import silent
from mlse.parallel.mapping import Work, map_all
# A shell starts its background jobs with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
"""

WAITING_SCRIPT = """
def wait(item):
    os.write(2, f"{os.getpid()}\\n".encode())
    time.sleep(600)

try:
    map_all(Work("", wait, range(20)), 2, silent)
except KeyboardInterrupt:
    raise SystemExit(130)
"""


def mapped(function, items, jobs=2, **more):
    return map_all(Work("Working", function, items, **more), jobs, silent)


def test_one_job_runs_in_this_process():
    assert mapped(lambda item: os.getpid(), "ab", 1) == [os.getpid()] * 2


@pytest.mark.parametrize("jobs", [1, 2])
def test_results_keep_the_items_order_and_progress_counts_them(jobs):
    calls = []
    work = Work("Working", lambda wait: time.sleep(wait) or wait, [0.3, 0.0, 0.1, 0.0])
    assert map_all(work, jobs, lambda *call: calls.append(call)) == work.items
    assert calls == [("Working", done, 4) for done in range(5)]


def test_a_script_without_a_main_guard_gets_workers_of_one_thread_and_needs_no_dask(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys\n"
        "sys.modules['dask'] = sys.modules['distributed'] = None\n"
        f"{PREAMBLE}"
        "print('started')\n"
        "parent = os.getpid()\n"
        "def work(n):\n"
        "    return n * n, os.environ['OPENBLAS_NUM_THREADS'], os.getpid() != parent\n"
        "print(map_all(Work('', work, range(3)), 2, silent))\n"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "4"}
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, env=environment)
    assert run.stderr == ""
    assert run.stdout.splitlines() == ["started", str([(n * n, "1", True) for n in range(3)])]


def test_what_a_task_prints_does_not_spoil_its_result(capfd):
    assert mapped(lambda n: os.write(1, b"noise") and n, [1, 2]) == [1, 2]
    assert capfd.readouterr().out == ""


def test_the_first_items_exception_is_raised_whichever_came_first():
    with pytest.raises(ValueError, match="slow"):
        mapped(lambda text: time.sleep(0.3 * (text == "slow")) or int(text), ["slow", "quick"])


def test_an_exception_that_cannot_be_pickled_still_arrives():
    def fail(item):
        raise ValueError("its cause", threading.Lock())

    with pytest.raises(RuntimeError, match="its cause"):
        mapped(fail, [1, 2])


def test_a_worker_unpickles_the_function_once():
    class Counting:
        calls = 0

        def __call__(self, item):
            self.calls += 1
            return os.getpid(), self.calls

    results = mapped(Counting(), range(30))
    assert len(set(results)) == 30
    assert len({pid for pid, _ in results}) <= 2


def test_items_are_packed_only_a_few_ahead_of_a_slow_task():
    packed = []
    work = Work("", time.sleep, range(100), pack=lambda n: packed.append(n) or 0.7 * (n == 0))
    with mapping(work, 2, silent) as results:
        next(results)
        assert 2 <= len(packed) <= 16
        assert len(list(results)) == 99


@posix
def test_a_killed_workers_task_goes_to_a_fresh_one(tmp_path):
    def work(n):
        with (tmp_path / str(n)).open("a") as attempts:
            attempts.write("x")
        if n == 3 and (tmp_path / "3").stat().st_size < 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return n

    assert mapped(work, range(6)) == list(range(6))
    assert [(tmp_path / str(n)).stat().st_size for n in range(6)] == [1, 1, 1, 3, 1, 1]


def test_a_task_that_keeps_killing_workers_is_named():
    with pytest.raises(WorkerError, match=r"3 workers in turn died on no\. 7; .*status 7.*fewer"):
        mapped(lambda n: n and os._exit(n), [0, 7], label=lambda n: f"no. {n}")


def test_jobs_below_one_are_refused_before_any_work():
    with pytest.raises(SettingsError, match="jobs"):
        mapped(abs, [1], 0)


@posix
@pytest.mark.parametrize("ending", ["ctrl-c", "killed"])
def test_no_worker_outlives_its_parent(ending):
    with subprocess.Popen(
        [sys.executable, "-c", PREAMBLE + WAITING_SCRIPT],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as parent:
        workers = [int(parent.stderr.readline()) for _ in range(2)]
        if ending == "ctrl-c":
            os.killpg(parent.pid, signal.SIGINT)
        else:
            parent.kill()
        # The workers share this pipe, so this returns only once they have all ended.
        _, errors = parent.communicate(timeout=120)
    assert (parent.returncode, errors) == (130 if ending == "ctrl-c" else -signal.SIGKILL, "")
    assert len(set(workers)) == 2


@posix
def test_ctrl_c_is_quiet_while_the_workers_start():
    script = PREAMBLE + (
        "def pack(n):\n"
        "    if n:\n"
        "        time.sleep(0.02)\n"
        "        os.killpg(0, signal.SIGINT)\n"
        "    return 600\n"
        "try:\n"
        "    map_all(Work('', time.sleep, range(3), pack=pack), 2, silent)\n"
        "except KeyboardInterrupt:\n"
        "    raise SystemExit(130)\n"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, start_new_session=True, timeout=120
    )
    assert (run.returncode, run.stderr) == (130, b"")
