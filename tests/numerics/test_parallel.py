import multiprocessing
import pickle
import signal
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from astropy.nddata import CCDData

from astropeaks import NeymanPearsonFinder
from astropeaks.filters.profiles import GaussianProfile
from astropeaks.numerics.parallel import Spread, in_ranges
from astropeaks.numerics.stamps import add_stamps, source_stamps
from tests.detection.starfields import assert_same_rows, field, found, tangent_wcs

# Long and narrow: many tiles for few pixels.
SHAPE = (96, 6200)


@pytest.fixture(scope="module")
def strip():
    """An image of several tiles, with a mask and errors, and its catalogue from one thread."""
    image, positions = field(SHAPE)
    call = {"data": image, "mask": np.zeros(SHAPE, bool), "error": np.ones(SHAPE)}
    call["mask"][30:34] = True
    table = NeymanPearsonFinder(fwhm=3, n_spurious=5, workers=1)(**call)
    assert found(table, positions).all()
    return call, table


def assert_same_catalog(strip, **spread):
    table = NeymanPearsonFinder(fwhm=3, n_spurious=5, **spread)(**strip[0])
    assert_same_rows(table, strip[1])
    assert table.meta == strip[1].meta


class Lazy(Executor):
    """Runs a pickled copy of each task only when its result is asked for."""

    def __init__(self):
        self.futures, self.sizes, self.most_in_flight = [], [], 0

    def submit(self, function, task):
        message, future = pickle.dumps((function, task)), Future()

        def result():
            function, task = pickle.loads(message)
            future.set_result(function(task))
            return Future.result(future)

        future.result = result
        self.futures.append(future)
        self.sizes.append(len(message))
        self.most_in_flight = max(self.most_in_flight, sum(not f.done() for f in self.futures))
        return future


@pytest.mark.parametrize("workers", [None, 2, 7])
def test_threads(strip, workers):
    assert_same_catalog(strip, workers=workers)


def test_processes(strip):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same_catalog(strip, executor=executor)
        assert executor.submit(abs, -1).result() == 1  # it is left open


def test_tasks_carry_their_own_part_and_few_are_in_flight(strip):
    executor = Lazy()
    assert_same_catalog(strip, executor=executor, workers=1)
    whole = sum(array.nbytes for array in strip[0].values())
    assert len(executor.sizes) >= 4
    assert max(executor.sizes) < 2 * whole / len(executor.sizes)
    assert executor.most_in_flight == 2


def test_progress_bar(strip, capsys):
    assert_same_catalog(strip)
    assert capsys.readouterr().err == ""
    assert_same_catalog(strip, progress_bar=True)
    assert "tile" in capsys.readouterr().err


def test_a_failed_task_raises_and_cancels_the_rest():
    executor = Lazy()
    with pytest.raises(ValueError, match="invalid literal"):
        list(Spread(2, executor).map(int, ["1", "x", *"3456789"], 9, "tile"))
    assert [future.cancelled() for future in executor.futures[2:]] == [True] * 3


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_does_not_wait_for_running_tasks():
    started, finished, release = [], [], threading.Event()

    def task(number):
        started.append(number)
        if number == 1:
            threading.Timer(0.1, signal.pthread_kill, (main, signal.SIGINT)).start()
        release.wait(20)
        finished.append(number)

    main = threading.main_thread().ident
    # A test run in the background inherits an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(Spread(2).map(task, range(100), 100, "tile"))
        assert finished == []
    finally:
        signal.signal(signal.SIGINT, before)
        release.set()
    for thread in threading.enumerate():
        if thread.name.startswith("astropeaks"):
            thread.join()
    assert sorted(started) == [0, 1]


def test_one_finder_in_several_threads():
    wcs, finder = tangent_wcs(), NeymanPearsonFinder(fwhm=3, fdr=0.1)
    images = [field(smoothing=seed % 2, seed=seed)[0] * 3**seed for seed in range(6)]
    images = [CCDData(image, unit="adu", wcs=wcs) for image in images]
    with ThreadPoolExecutor(6) as threads:
        tables = list(threads.map(finder, 3 * images))
    for table, expected in zip(tables, 3 * list(map(finder, images)), strict=True):
        assert_same_rows(table, expected)
        assert (table["sky_centroid"] == expected["sky_centroid"]).all()


def test_a_pickled_finder_leaves_its_executor_behind():
    with ThreadPoolExecutor(1) as executor:
        finder = NeymanPearsonFinder(fwhm=3, executor=executor)
        assert pickle.loads(pickle.dumps(finder)).executor is None
        assert finder.executor is executor


def test_threads_within_one_frame_change_nothing():
    rng = np.random.default_rng(3)
    image = rng.normal(size=(600, 600))
    x, y = rng.uniform(0, 599, (2, 9000))
    add_stamps(image, source_stamps(GaussianProfile(2.5)), x, y, 5 / rng.uniform(0.01, 1, 9000))
    alone, shared = (NeymanPearsonFinder(fwhm=2.5, snr=5, workers=n)(image) for n in (1, 3))
    for name in alone.colnames:
        np.testing.assert_array_equal(shared[name], alone[name], name)


def test_ranges_depend_on_the_work_alone():
    alone = in_ranges(lambda part: part, 1001, 1e6)
    with Spread(3).sharing_loops():
        assert in_ranges(lambda part: part, 1001, 1e6) == alone
        assert in_ranges(lambda part: part, 1001, 1) == [slice(0, 1001)]
    assert len(alone) > 1
    assert [n for part in alone for n in range(1001)[part]] == list(range(1001))


def test_ranges_run_at_once_may_nest_and_leave_no_thread():
    both = threading.Barrier(2, timeout=60)

    def work(part):
        both.wait()
        (thread,) = set(in_ranges(lambda _: threading.current_thread(), 8, 1e6))
        return thread

    with Spread(2).sharing_loops():
        (helper,) = set(in_ranges(work, 2, 1e6)) - {threading.current_thread()}
    assert not helper.is_alive()


def test_a_helper_that_fails_raises_in_the_caller():
    both, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def work(part):
        both.wait()
        return np.float64(1) / (threading.current_thread() is caller)

    with Spread(2).sharing_loops(), np.errstate(all="raise"), pytest.raises(FloatingPointError):
        in_ranges(work, 2, 1e6)


@pytest.mark.parametrize("workers", [1, 2])
def test_tiles_and_single_workers_keep_their_loops(workers):
    def tile(_):
        return set(in_ranges(lambda _: threading.get_ident(), 8, 1e6)) == {threading.get_ident()}

    with (spread := Spread(workers)).sharing_loops():
        assert all(spread.map(tile, range(4), 4, "tile"))
