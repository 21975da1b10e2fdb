"""The limit on BLAS is undone whichever thread is the last to need it."""

from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from napari_lowrank import _threads


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_the_last_user_of_the_limit_need_not_be_the_first():
    _threads._controller()  # It loads SciPy's BLAS.
    # The limit outlives the thread that sets it, and so no live thread has a claim on it.
    with ThreadPoolExecutor(1) as other:
        start = other.submit(threadpool_limits, 2, "blas").result()
    try:
        before = blas_threads()
        first, second = _threads.single_threaded_blas(), _threads.single_threaded_blas()
        with ThreadPoolExecutor(1) as other:
            first.__enter__()
            other.submit(second.__enter__).result()
            first.__exit__(None, None, None)
            assert other.submit(blas_threads).result() <= {1}
            other.submit(second.__exit__, None, None, None).result()
            assert blas_threads() == before
    finally:
        with ThreadPoolExecutor(1) as other:
            other.submit(start.restore_original_limits).result()
