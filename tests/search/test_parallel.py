import functools
import itertools
import os
import threading
import time

import joblib
import numpy as np
import pytest

from pp_security import OptionError
from pp_security.parallel import chunked, map_chunks, progress_bar, worker_count
from pp_security.search import Problem, Scores, Stop, minimize


@pytest.mark.parametrize("n_jobs", [None, 1, 2, 5, -1, np.int64(2)])
def test_answers_come_in_order(n_jobs):
    def total(chunk):
        time.sleep(0.002 * (chunk[0] % 3))
        return sum(chunk)

    answers = map_chunks(total, chunked(range(100), 7), n_jobs=n_jobs)
    assert list(answers) == [sum(range(first, min(first + 7, 100))) for first in range(0, 100, 7)]
    assert list(map_chunks(total, [], n_jobs=n_jobs)) == []


def test_threads_run_side_by_side():
    meeting = threading.Barrier(3, timeout=30)
    assert sorted(map_chunks(lambda _: meeting.wait(), range(3), n_jobs=3)) == [0, 1, 2]


def test_an_endless_stream_waits_for_a_slow_reader_and_leaves_no_thread():
    stream, threads = itertools.count(), threading.active_count()
    answers = map_chunks(abs, stream, n_jobs=2)
    for expected in range(20):
        assert next(answers) == expected
        time.sleep(0.002)
    answers.close()
    assert next(stream) <= 20 + 10 * 2
    assert threading.active_count() <= threads


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_error_arrives_in_its_place(n_jobs):
    answers = map_chunks(lambda x: 6 // x, [1, 2, 0, 3], n_jobs=n_jobs)
    assert (next(answers), next(answers)) == (6, 3)
    with pytest.raises(ZeroDivisionError):
        next(answers)


def test_a_nested_map_stays_on_its_thread():
    def inner(_):
        return set(map_chunks(lambda _: threading.get_ident(), range(8), n_jobs=4)) == {threading.get_ident()}

    assert all(map_chunks(inner, range(4), n_jobs=2))


def test_the_worker_count_follows_joblib():
    assert (worker_count(), worker_count(3), worker_count(-1), worker_count(-999)) == (
        1,
        3,
        joblib.cpu_count(),
        1,
    )
    with joblib.parallel_config(n_jobs=4):
        assert (worker_count(), worker_count(2)) == (4, 2)
    with joblib.parallel_config(backend="sequential"):
        assert worker_count(4) == 1


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True, 10**6])
def test_a_bad_n_jobs_is_refused_at_the_call(n_jobs):
    with pytest.raises(OptionError, match="n_jobs must be"):
        map_chunks(abs, [], n_jobs=n_jobs)


@pytest.mark.parametrize(
    ("terminal", "show", "drawn"), [(0, None, 0), (1, None, 1), (0, True, 1), (1, False, 0)]
)
def test_the_bar_is_for_people_who_watch(capsys, monkeypatch, terminal, show, drawn):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.setattr("pp_security.parallel._QUIET_SECONDS", 0)
    with progress_bar(3, "Outages", show=show) as bar:
        bar.update(3)
    out, err = capsys.readouterr()
    assert (out, "Outages" in err) == ("", drawn)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "silence_logs": 50}
    # The scheduler serves HTTP even with no dashboard, on port 8787 unless told to take a free one.
    options["scheduler_kwargs"] = {
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
        "allowed_failures": 1,
    }
    with distributed.LocalCluster(n_workers=2, **options) as local, distributed.Client(local) as client:
        yield client


def remote_problem():
    # Defined in a function, so that it travels by value as a notebook's class does.
    class Remote(Problem):
        def evaluate(self, vectors):
            return Scores(np.sin(vectors @ np.arange(1.0, 9.0) ** 1.5), details=os.getpid())

        def record(self, vectors, scores):
            self.processes.add(scores.details)

    problem = Remote(0, [5] * 8, batch_size=10)
    problem.processes = set()
    return problem


def test_a_search_on_dask_equals_the_serial_one(cluster):
    search = functools.partial(minimize, optimizer="binary_de", seed=4, stop=Stop(max_evaluations=300))
    problem = remote_problem()
    with joblib.parallel_config(backend="dask"):
        result = search(problem)
    assert problem.processes - {os.getpid()}
    assert result.archive.equals(search(problem).archive)


def test_dask_reads_a_stream_as_needed_and_reports_errors(cluster):
    stream = itertools.count()
    with joblib.parallel_config(backend="dask"):
        assert list(itertools.islice(map_chunks(abs, stream), 20)) == list(range(20))
        assert next(stream) <= 20 + 10 * 2
        with pytest.raises(ZeroDivisionError):
            list(map_chunks(lambda x: 1 / x, [1, 0, 2]))
        assert list(map_chunks(abs, [-1, -2])) == [1, 2]


@pytest.mark.slow
def test_a_lost_dask_worker_loses_no_chunk(cluster, tmp_path):
    marker, weights = tmp_path / "lost", np.arange(5000.0)

    def weigh(chunk):
        if chunk[0] == 21 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)
        return os.getpid(), chunk @ weights

    chunks = [np.full(5000, float(number)) for number in range(50)]
    with joblib.parallel_config(backend="dask"):
        processes, answers = zip(*map_chunks(weigh, chunks), strict=True)
    assert list(answers) == [chunk @ weights for chunk in chunks]
    assert processes[21] != int(marker.read_text()) != os.getpid()


@pytest.mark.slow
def test_a_chunk_that_kills_every_worker_is_an_error_and_no_hang(cluster):
    from distributed import KilledWorker

    cluster.wait_for_workers(2, timeout=60)
    with joblib.parallel_config(backend="dask"), pytest.raises(KilledWorker):
        list(map_chunks(lambda x: os._exit(1) if x == 3 else x, range(8)))


def test_another_joblib_backend_gives_the_same_answers():
    with joblib.parallel_config(backend="loky"):
        answers = list(map_chunks(lambda x: (x * x, os.getpid()), range(40), n_jobs=2))
    assert [square for square, _ in answers] == [x * x for x in range(40)]
    assert os.getpid() not in {process for _, process in answers}
