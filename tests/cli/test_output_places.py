"""Outputs with awkward names, in folders that are shared, closed or without locks."""

import csv
import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from recordings import RATE, RING, at, babble, free_field, hiss
from sfd_keras.common import claims, files
from support import SFD, SPHERE, assert_refused, noisy, pressure

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's locks and names")
LONG = "n" * 300


@pytest.fixture(autouse=True)
def inputs(in_scratch_folder):
    np.savez("a.npz", pressure=noisy(pressure(), 30), microphones=SPHERE, frequency=500)
    soundfile.write("a.wav", hiss(free_field(at([30]), RING, babble(1, 1))[0]), RATE, "FLOAT")
    np.savetxt("ring.csv", RING, delimiter=",")


def run_as_plain_user(command):
    """Run a command that must succeed. Permissions bind it, even if the tests are root's."""
    prefix = []
    if os.geteuid() == 0:
        if not shutil.which("setpriv"):
            pytest.skip("root needs setpriv to give up its rights")
        prefix = ["setpriv", "--bounding-set=-dac_override,-dac_read_search,-fowner"]
    done = subprocess.run([*prefix, *SFD, *command.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_carriage_return_in_a_name_stays_in_one_cell(cli):
    name = "a\r=1+1.npz"
    shutil.copy("a.npz", name)
    assert cli("decompose", "--each", name, "--out=all.csv").code == 0
    with Path("all.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert [len(row) for row in rows] == [len(header)] * 2
    assert all(name in row for row in rows)


@pytest.mark.parametrize(
    "command",
    [
        "decompose a.npz --out {}.json",
        "decompose a.npz --out {}/a.json",
        "decompose a.npz --plot {}.png",
        "decompose --each a.npz --out {}.csv",
        "track a.wav --mics ring.csv --out {}.json",
        "separate a.wav {} --mics ring.csv",
        "separate a.wav {} --mics ring.csv --plot a.html",
        "render a.wav {}.wav --mics ring.csv --at 0,0,0",
        "calibrate a.npz a.npz a.npz a.npz --out {}.json",
        "simulate {}.npz",
        "evaluate --method gridless --scenes 1 --plot {}",
        "export {} --method gridless",
        "train --models {}",
        "train --audio --models {}",
        "decompose a.npz --mics {}.csv",
        "decompose a.npz --sources 2 --models {}",
    ],
)
def test_a_name_that_is_too_long_is_one_line(cli, command):
    assert_refused(cli(*command.format(LONG).split()), "too long", "shorter")
    assert sorted(path.name for path in Path().iterdir()) == ["a.npz", "a.wav", "ring.csv"]


def test_a_name_that_is_too_long_is_an_input_error():
    for write in (
        lambda: sfd.simulate(f"{LONG}.npz"),
        lambda: sfd.separate("a.wav", LONG, RING),
        lambda: sfd.export(LONG, method="gridless"),
    ):
        with pytest.raises(sfd.InputError, match="too long"):
            write()


@pytest.mark.parametrize(("option", "suffix"), [("--out", ".csv"), ("--plot", ".svg")])
def test_the_longest_name_that_the_file_system_takes_is_written(cli, option, suffix):
    name = "n" * (os.pathconf(".", "PC_NAME_MAX") - len(suffix)) + suffix
    assert cli("decompose", "a.npz", option, name).code == 0
    assert Path(name).stat().st_size and not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("command", "written"),
    [
        ("separate a.wav closed/own --mics=ring.csv", "source1.wav"),
        ("evaluate --method=gridless --sources=1 --scenes=2 --plot=closed/own", "results.csv"),
    ],
)
def test_a_folder_is_filled_though_its_parent_is_read_only(command, written):
    folder = Path("closed/own")
    folder.mkdir(parents=True)
    folder.parent.chmod(0o555)
    run_as_plain_user(command)
    assert (folder / written).exists() and not list(folder.glob(".*"))


def test_one_of_two_runs_into_a_folder_that_exists_is_refused(cli):
    Path("out").mkdir()
    with claims.run():
        claims.claim_folder(Path("out"))
        command = [*SFD, "separate", "a.wav", "out", "--mics=ring.csv"]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert f"another run is writing {Path('out').resolve()};" in done.stderr


def test_a_separation_that_fails_leaves_no_folder(monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("sfd_keras.api.listen.wav_writer", fail)
    with pytest.raises(sfd.InputError, match="No space"):
        sfd.separate("a.wav", "out", RING)
    assert not Path("out").exists()


@pytest.mark.parametrize("mode", [0o444, 0o000])
def test_a_stale_lock_that_may_not_be_written_blocks_nobody(mode):
    """Such are the locks of another user, whose mask lets others read or not."""
    Path(".sfd-lock.r.json").touch(mode)
    run_as_plain_user("decompose a.npz --out=r.json")
    assert Path("r.json").exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_no_other_draft_is_deleted(monkeypatch, code):
    def refuse(descriptor, operation):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with files.atomic(Path("slow.txt")) as draft:
        draft.write_text("slow")
        files.write_text(Path("beside.txt"), "beside")
        files.write_text(Path("slow.txt"), "quick")
    assert Path("slow.txt").read_text() == "slow"
    assert not list(Path().glob(".*"))
