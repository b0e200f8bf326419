"""An output is claimed before the work, and saved before the printing."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from recordings import RATE, RING, at, babble, free_field, hiss
from support import SFD, SPHERE, assert_refused, noisy, pressure, strict_json

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's devices and names")
WRITING = """
import sys
from pathlib import Path
from sfd_keras.common import files
with files.atomic(Path(sys.argv[1])) as draft:
    draft.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def inputs(in_scratch_folder):
    np.savez("a.npz", pressure=noisy(pressure(), 30), microphones=SPHERE, frequency=500)
    soundfile.write("a.wav", hiss(free_field(at([30]), RING, babble(1, 1))[0]), RATE, "FLOAT")
    np.savetxt("ring.csv", RING, delimiter=",")


@pytest.mark.parametrize(
    "command",
    ["decompose a.npz --force --out out.json", "separate a.wav --mics=ring.csv --force out"],
)
def test_one_of_two_runs_is_refused_and_a_killed_one_leaves_nothing(cli, command):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITING, command.split()[-1]], **pipes) as other:
        other.stdout.readline()
        assert_refused(cli(*command.split()), "another run is writing")
        assert cli("decompose", "a.npz", "--out=beside.json").code == 0
        other.kill()
    assert len(list(Path().glob(".*"))) == 2
    assert cli("decompose", "a.npz", "--out=later.json").code == 0
    assert cli(*command.split()).code == 0
    assert not list(Path().rglob(".*"))


def test_files_are_saved_though_the_standard_output_is_closed():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*SFD, "decompose", "a.npz", "--out=r.json"], stdout=writer, stderr=subprocess.PIPE
    )
    assert b"Traceback" not in done.stderr
    assert len(strict_json(Path("r.json").read_text())["sources"]) == 2


def test_a_full_standard_output_is_one_line():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            [*SFD, "decompose", "a.npz", "--json"], stdout=full, stderr=subprocess.PIPE
        )
    assert (done.returncode, done.stderr.count(b"\n")) == (2, 1)
    assert b"No space left" in done.stderr


def test_a_name_that_is_not_utf8_works(cli):
    name = os.fsdecode(b"caf\xe9")
    Path("a.wav").rename(f"{name}.wav")
    given = [f"{name}.wav", "--mics=ring.csv"]
    for suffix in (".json", ".csv", ".rttm"):
        assert cli("decompose", *given, "--verbose", "--out", name + suffix).code == 0
    assert strict_json(Path(f"{name}.json").read_text())["recording"] == [f"{name}.wav"]
    assert cli("separate", *given, name, "--plot", f"{name}.html").code == 0
    assert "caf\\udce9.wav" in cli("decompose", "--each", *given).out


def test_the_terminal_ends_with_three_lines_unless_it_is_verbose(cli):
    given = ["decompose", "a.wav", "--mics=ring.csv"]
    for command in (given, ["track", *given[1:]]):
        assert len(cli(*command).out.split("\n\n")[-1].splitlines()) <= 3
    assert "Read 1" in cli(*given, "--verbose").out
    assert any("read 1" in note for note in strict_json(cli(*given, "--json").out)["notes"])


def test_each_puts_many_takes_in_one_table_and_names_a_bad_one(cli):
    np.savez("=b.npz", pressure=noisy(pressure(hertz=800), 30), microphones=SPHERE, frequency=800)
    Path("bad.npz").write_text("nothing")
    takes = ["decompose", "--each", "a.npz", "bad.npz", "=b.npz"]
    done = cli(*takes, "--out=all.csv")
    assert (done.code, done.out.splitlines()[0]) == (1, "2 of 3 takes analysed")
    assert "failed: bad.npz" in done.out
    rows = np.genfromtxt("all.csv", None, delimiter="\n", encoding="utf-8")
    assert (len(rows), sum("'=b.npz" in row for row in rows)) == (6, 2)
    bands = "level_500_hz_db,level_800_hz_db,unexplained_500_hz,unexplained_800_hz"
    assert rows[0].endswith(f"{bands},sound_power_dba,total_dba,part")
    document = strict_json(cli(*takes, "--json").out)
    assert [each["recording"] for each in document["takes"]] == [["a.npz"], ["=b.npz"]]
    assert [each["recording"] for each in document["failed"]] == ["bad.npz"]
    assert cli(*takes[:3]).code == 0
    assert cli(*takes, "--plot=a.png").code == 1 and Path("a.png").exists()
    assert_refused(cli(*takes, "--plot=b.png", "--photo=a.png"), "no map")


def test_a_simulated_meetings_truth_has_its_turns(cli):
    cli("simulate", "m.wav", "--mics=ring.csv", "--signal=meeting", "--duration=6")
    first, second = (
        each["active_s"] for each in strict_json(Path("m_truth.json").read_text())["sources"]
    )
    assert first[0][0] < 0.2 and abs(first[-1][1] - second[0][0]) < 0.5 and second[-1][1] > 5.5
