"""Background work, under whichever Qt binding is installed."""

from napari_lowrank._progress import Progress
from napari_lowrank.plugin import worker
from napari_lowrank.plugin.worker import start


def test_a_failed_run_reports_its_own_error_and_no_other(viewer, qtbot, wait, notifications):
    def fail():
        raise ValueError("The cause.")

    ended = []
    with qtbot.captureExceptions() as raised:
        start(fail, print, finished=lambda: ended.append(True), title="Failing")
        wait(lambda: ended)
    assert raised == []
    assert len(notifications) == 1


def test_progress_changes_seldom_but_is_yielded_as_often(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(worker, "monotonic", lambda: now[0])

    def steps():
        for i in range(8):
            now[0] += 0.2
            yield Progress(i, "Working")

    assert [step.fraction for step in worker._paced(steps())] == [0, 0, 0, 3, 3, 3, 6, 6]
