import gc
import threading
from types import SimpleNamespace

import numpy as np
import pytest

PATIENCE = 240_000  # ms; the first patch run compiles, perhaps on a busy machine


@pytest.fixture(scope="session")
def window(qapp):
    """One real viewer for all tests, with settings that are never saved."""
    import napari
    from napari.settings import NapariSettings
    from qtpy.QtWidgets import QDockWidget

    from napari_lowrank.plugin.dock.opengl import guard_removals

    with pytest.MonkeyPatch.context() as patch:
        settings = NapariSettings(config_path=None)
        settings.experimental.triangulation_backend = "pure_python"  # nothing to compile
        patch.setattr("napari.settings._SETTINGS", settings)
        viewer = napari.Viewer()
        guard_removals(viewer)
        # Painting in software takes most of these tests' time, so the window is small.
        for frame in viewer.window._qt_window.findChildren(QDockWidget):
            frame.hide()
        viewer.window.resize(800, 640)
        gc.freeze()  # napari collects at every removal, which is slow with so many objects.
        yield viewer
        gc.unfreeze()
        viewer.close()


@pytest.fixture
def wait(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE)


@pytest.fixture
def threads_ended(wait):
    from qtpy.QtCore import QThreadPool

    from napari_lowrank._threads import THREAD_NAME

    def ended():
        running = any(thread.name.startswith(THREAD_NAME) for thread in threading.enumerate())
        return not running and QThreadPool.globalInstance().waitForDone(0)

    return lambda: wait(ended)


@pytest.fixture
def viewer(window, threads_ended, qtbot):
    yield window
    window.layers.clear()
    window.dims.ndisplay = 2
    window.canvas.grid.enabled = False
    threads_ended()
    qtbot.wait(10)


@pytest.fixture
def notifications():
    from napari.utils.notifications import notification_manager

    seen = []

    def record(notification):
        seen.append(notification)

    notification_manager.notification_ready.connect(record)
    yield seen
    notification_manager.notification_ready.disconnect(record)


@pytest.fixture
def dock(viewer, monkeypatch):
    # The dock waits for a person to finish typing, and tests type at once.
    monkeypatch.setattr("napari_lowrank.plugin.dock.widget._SETTLE_MS", 60)
    frame, widget = viewer.window.add_plugin_dock_widget("napari-lowrank", "Denoise")
    yield widget
    if widget.native.parent() is not None:
        viewer.window.remove_dock_widget(frame)


@pytest.fixture
def settle(dock, wait, qtbot):
    def settled():
        qtbot.wait(20)
        wait(lambda: not dock.busy)

    return settled


@pytest.fixture
def press(qtbot):
    from qtpy.QtCore import QPoint, Qt

    def click(control):
        button = getattr(control, "native", control)
        qtbot.wait(10)
        assert button.isVisible()
        assert button.isEnabled()
        qtbot.mouseClick(button, Qt.MouseButton.LeftButton, pos=QPoint(8, button.height() // 2))

    return click


@pytest.fixture
def denoised(viewer, dock, press, wait):
    """Press Denoise on the newest image, and return the layer that it adds."""

    def run(unfolding="auto"):
        count = len(viewer.layers)
        dock.settings.unfolding.value = unfolding
        press(dock.denoise)
        wait(lambda: dock.denoise.visible)
        assert len(viewer.layers) > count
        return viewer.layers[count]

    return run


@pytest.fixture
def outcome(viewer, dock, denoised):
    """Add an array as the only layer, choose its noise, and denoise it."""

    def run(array, family="auto", scale="auto", effort="fast"):
        viewer.layers.clear()
        viewer.add_image(array)
        dock.noise.family.value, dock.noise.scale.value = family, scale
        dock.settings.effort.value = effort
        result = denoised()
        dock.report.plots.open_tab("Pixel")  # which draws nothing until the cursor moves
        return result

    return run


@pytest.fixture
def scene():
    """A cube of rank 3 under Gaussian noise of sigma 0.1."""
    y, x = np.mgrid[:48, :56]
    maps = np.stack([np.sin(y / 5) + 2, (x // 14 + y // 12) % 2, np.cos(x / 4)])
    band = np.linspace(0, 1, 24)
    spectra = np.stack([1 + band, np.sin(7 * band), np.cos(11 * band)], axis=1)
    clean = np.tensordot(spectra, maps, 1)
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    return SimpleNamespace(clean=clean, noisy=noisy.astype(np.float32))


class Gated:
    """An array whose reads off the GUI thread wait, as a slow disk's would, until it is opened."""

    def __init__(self, array):
        self._array = array
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self.size = array.size
        self.reached, self.opened = threading.Event(), threading.Event()
        self.largest_gui_read = 0
        self.error = None

    def __getitem__(self, index):
        values = self._array[index]
        if threading.current_thread() is threading.main_thread():
            self.largest_gui_read = max(self.largest_gui_read, values.size)
        elif not threading.current_thread().name.startswith("Dummy"):  # napari's status bar
            self.reached.set()
            self.opened.wait(PATIENCE / 1000)
            if self.error:
                raise self.error
        return values


@pytest.fixture
def cube(viewer, dock, scene):
    """The scene as the dock's image, set to the quickest unfolding."""
    layer = viewer.add_image(scene.noisy, name="cube")
    dock.settings.unfolding.value = "bands"
    return layer


@pytest.fixture
def gated(scene, viewer):
    array = Gated(scene.noisy)
    yield array
    array.opened.set()
