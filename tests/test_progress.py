import logging
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from insurance_assets import progress as module
from insurance_assets.defs.home import open_instance
from insurance_assets.progress import phase, progress, sent_to


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(module, "_SHORTEST_WAIT", 0.01)


@pytest.fixture
def next_line(hurried):
    """Waits for a line that was written after the call."""
    lines = queue.Queue()

    def wait():
        for _ in range(lines.qsize() + 1):  # one more may be on its way
            lines.get(timeout=30)
        return lines.get(timeout=30)

    with sent_to(lines.put):
        yield wait


def test_no_thread_starts_unless_logs_are_asked_for():
    before = set(threading.enumerate())
    with phase("fit"):
        assert [set(threading.enumerate()) - before for _ in progress("ab", "fold")] == [set()] * 2


def test_quick_work_says_nothing():
    lines = []
    with sent_to(lines.append), phase("fit"):
        assert list(progress(range(10_000), "round")) == list(range(10_000))
    assert lines == []
    assert not logging.getLogger(module.__name__).isEnabledFor(logging.INFO)


def test_work_that_counts_nothing_is_seen_to_be_alive(next_line):
    with phase("fit"):
        line = next_line()
    assert line.startswith("fit, ")
    assert line.endswith(" s so far: working")


def test_loops_on_other_threads_are_reported_once(next_line):
    both = threading.Barrier(2, timeout=30)

    def fold(_):
        for penalty in progress(iter(range(3)), "penalty"):
            if penalty == 1:
                both.wait()
                line = next_line()
                both.wait()
        return line

    with phase("fit"), phase("choosing"), ThreadPoolExecutor(2) as pool:
        lines = list(pool.map(fold, range(2)))
    assert [line.partition(": ")[2] for line in lines] == ["choosing, penalty 2"] * 2


def test_a_loop_that_is_left_early_or_fails_is_forgotten(next_line):
    with pytest.raises(ZeroDivisionError):
        [1 / number for number in progress([1, 0, 2], "row")]
    with phase("fit"):
        for _ in progress(range(5), "round"):
            break
        for _ in progress(range(1_200), "fold"):
            line = next_line()
            break
    assert line.startswith("fit, ")
    assert line.endswith(": fold 1 of 1,200")


def test_a_long_step_shows_in_the_terminal_and_in_its_own_log(toy, hurried):
    def dawdle(output):
        lines = queue.Queue()
        for _ in progress([1], "fold"):
            with sent_to(lines.put):
                while "fold" not in lines.get(timeout=30):
                    pass

    toy.hooks["model/fit"] = dawdle
    told = toy.cli("run", toy.path).stderr.splitlines()
    assert any("model/fit, " in line and line.endswith("fold 1 of 1") for line in told)
    with open_instance(toy.store) as instance:
        logged = instance.all_logs(toy.store.run().id)
    assert {e.step_key for e in logged if "fold 1 of 1" in e.user_message} == {"toy__model__fit"}
