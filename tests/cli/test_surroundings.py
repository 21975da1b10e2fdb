"""The command among consoles, shells, folders and schedulers that do not oblige."""

import errno
import io
import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_lowrank as lr
from napari_lowrank.cli import batch, main
from napari_lowrank.image.folders.paths import pair_files

NOISY = np.random.default_rng(0).normal(size=(8, 12, 12))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", NOISY)


def denoise(*arguments):
    return main(["denoise", *arguments, "--unfolding", "bands", "--sigma", "1"])


def test_a_name_that_the_outputs_code_page_lacks(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert denoise("a.npy", "-o", "é样.npy") == 0
    assert b"\xe9\\u6837.npy" in sys.stdout.buffer.getvalue()


def test_wildcards_are_expanded_and_brackets_are_not(capsys):
    Path("run [1]").mkdir()
    for name in ("a1.hdr", "a2.npy", "b.npy"):
        lr.write(f"run [1]/{name}", NOISY)
    pairs = pair_files(["run [1]/a?.*"], "out", None, False, None)
    assert [pair.source.name for pair in pairs] == ["a1.img", "a2.npy"]
    assert denoise("*.tif", "-o", "out") == 1
    assert "*.tif does not exist" in capsys.readouterr().err


@pytest.mark.parametrize("output", ["shut", "shut/new/", "shut/b.tif", "a.npy/out/"])
def test_an_output_folder_that_cannot_be_used_stops_the_command(monkeypatch, capsys, output):
    def shut(call):
        def refusing(path, *others, **named):
            if "shut" in Path(path).parts[:-1]:
                raise PermissionError(errno.EACCES, "Permission denied")
            return call(path, *others, **named)

        return refusing

    Path("shut").mkdir()
    for name in ("mkdir", "stat", "lstat"):  # Tests may run as root, whom no mode stops.
        monkeypatch.setattr(os, name, shut(getattr(os, name)))
    assert denoise("a.npy", "-o", output) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert "cannot be written to" in err


def test_planning_lists_a_folder_as_often_for_many_files_as_for_few(monkeypatch):
    def listings(count):
        for number in range(count):
            Path(f"in/{number}.hdr").write_text("ENVI\n")
            Path(f"in/{number}.cube").touch()
        calls.clear()
        assert len(pair_files(["in"], "in", None, False, None)) == count
        return len(calls)

    Path("in").mkdir()
    calls, listdir, iterdir = [], os.listdir, Path.iterdir
    monkeypatch.setattr(os, "listdir", lambda path: calls.append(path) or listdir(path))
    monkeypatch.setattr(Path, "iterdir", lambda path: calls.append(path) or iterdir(path))
    assert 0 < listings(2) == listings(30)


@pytest.mark.parametrize("listening", [False, True])
def test_a_dead_scheduler_gets_one_line(monkeypatch, capfd, caplog, listening):
    monkeypatch.setattr(batch, "_PATIENCE", 0.5)
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        if listening:
            own.listen()
        address = f"tcp://127.0.0.1:{own.getsockname()[1]}"
        assert denoise("a.npy", "-o", "b.npy", "--scheduler", address) == 2
    out, err = capfd.readouterr()
    assert (out, err.count("\n"), caplog.text) == ("", 1, "")
    assert "No dask scheduler answers" in err


def test_a_scheduler_without_the_package_gets_one_line(monkeypatch, capsys):
    from importlib.metadata import version

    from distributed import Client, LocalCluster

    run = Client.run_on_scheduler
    monkeypatch.setattr(
        Client, "run_on_scheduler", lambda client, *_: run(client, version, "not-installed-here")
    )
    with LocalCluster(
        n_workers=1,
        processes=False,
        dashboard_address=None,
        host="127.0.0.1",
        protocol="tcp",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert denoise("a.npy", "-o", "b.npy", "--scheduler", cluster.scheduler_address) == 2
    assert "napari-lowrank is missing on the scheduler" in capsys.readouterr().err
    assert not Path("b.npy").exists()
