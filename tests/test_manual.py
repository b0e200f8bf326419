"""The README, the manual and the examples: what they name exists, and what they show runs."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import sfd_keras
from benchmarks import NAMES as BENCHMARKS
from sfd_keras.pipeline.methods import SUMMARIES
from support import ROOT, SFD

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def test_the_reference_has_every_public_name():
    from sfd_keras import networks

    listed = set(re.findall(r"^::: sfd_keras\.(\S+)", text_of("docs/reference/api.md"), re.M))
    assert listed == {*sfd_keras.__all__, *(f"networks.{name}" for name in networks.__all__)}
    assert f"## {sfd_keras.__version__}" in text_of("CHANGELOG.md")


def test_the_reference_describes_every_member_of_a_result():
    result = sfd_keras.Decomposition
    class_docstrings = "".join(kind.__doc__ for kind in result.__mro__)
    for name in result.__dataclass_fields__:
        assert name.startswith("_") or f"\n        {name}: " in class_docstrings, name
    for name in set(dir(result)) - set(result.__dataclass_fields__):
        assert name.startswith("_") or getattr(result, name).__doc__, name


def test_the_manual_lists_every_method():
    methods = text_of("docs/reference/methods.md")
    assert all(f"| `{name}` | {summary} |" in methods for name, summary in SUMMARIES.items())


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", text_of(page), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_no_link_leads_nowhere():
    for page in [*PAGES, ROOT / "CHANGELOG.md"]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            assert not anchor or anchor in anchors(path), (page, target, anchor)


def test_the_manual_and_the_code_name_only_files_and_benchmarks_that_exist():
    folders = ("sfd_keras", "cli", "tests", "benchmarks", "examples")
    modules = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    for page in PAGES:
        for name in re.findall(r"`([\w/]+\.py)`", text_of(page)):
            assert any(path.match(name) for path in modules), (page, name)
        for names in re.findall(r"python -m benchmarks ([\w ]+)", text_of(page)):
            assert set(names.split()) <= set(BENCHMARKS), (page, names)
    for path in modules:
        for name in re.findall(r"docs/[\w/]+\.md", text_of(path)):
            assert (ROOT / name).exists(), (path, name)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """What is added to a long command. Pages share their trained models, and so skip repeats."""
    models = str(tmp_path_factory.mktemp("models"))
    return {
        "train": ["--effort=0.0001", "--freq=200", "--models", models],
        "evaluate": ["--scenes=3", "--freq=500"],
        "export": ["--sources=1"],
    }


def has_a_test_of_its_own(words):
    """Whether a command needs a server, a sound card or a minute, so that another test runs it."""
    needs_a_server = words[0] == "serve" or "--server" in words
    is_slow = "--audio" in words or words[:2] == ["train", "--band"]
    return needs_a_server or is_slow or "--device" in words


def true_count(recording):
    """The number of sources that ``sfd simulate`` put into a file, or None for another file."""
    if recording.endswith(".npz"):
        return len(np.load(recording)["true_positions"])
    truth = Path(recording.replace(".wav", "_truth.json"))
    return len(json.loads(truth.read_text())["sources"]) if truth.exists() else None


def run_line(cli, line, small, monkeypatch):
    """Run a line of a page's shell block, and return what it printed."""
    program, *words = shlex.split(line, comments=True)
    if program == "export":
        # A cluster of this worker alone. test_training.py runs one of two.
        name, value = words[0].split("=", 1)
        monkeypatch.setenv(name, re.sub(r"\[.*\]", '["127.0.0.1:1"]', value))
        return ""
    if program != "sfd":
        # .ci/run does the installing, and test_server.py sends the curl line.
        assert program in ("pip", "curl"), line
        return ""
    if has_a_test_of_its_own(words):
        assert cli(*words, "--help").code == 0
        return ""
    if words[-2:-1] == ["<"]:
        given = Path(words[-1]).read_bytes()
        return subprocess.check_output([*SFD, *words[:-2]], input=given).decode()

    # A data set brings its own frequency, and its examples name their own folder. The steered
    # layers learn from a set in test_data_sets.py, and the beams are quicker to build.
    added = small.get(words[0], [])
    if "--data" in words:
        added = [*added[:1], "--layers=beams"] if words[0] == "train" else added[:1]
    elif "--plot" in words and words[0] == "evaluate":
        added = [*added, "--sources=1", "--snr=20"]  # test_study.py draws all of the figures.
    done = cli(*words, *added)
    assert done.code == 0, (line, done.err)

    # An example must not only run, but also find the sources that it simulated.
    if words[0] == "decompose" and "--each" not in words and true_count(words[1]):
        assert re.search(rf"^{true_count(words[1])} sources?\b", done.out, re.M), (line, done.out)
    return done.out


def shows(printed, shown):
    """Whether the words of ``shown`` were printed, with each number right to its last digit."""
    number = r"-?\d+(?:\.(\d+))?"
    pattern = r"\s+".join(
        r"(-?[\d.]+)".join(map(re.escape, re.sub(number, "#", word).split("#")))
        for word in shown.split()
    )
    return any(
        all(
            abs(float(ours) - float(theirs[0])) < 1.01 * 0.1 ** len(theirs[1] or "")
            for ours, theirs in zip(found.groups(), re.finditer(number, shown), strict=True)
        )
        for found in re.finditer(pattern, printed)
    )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```" in text_of(page)],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_examples_on_a_page_run(page, cli, small, tiny, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    if page == README:  # It shows these rows of the whole study.
        small = small | {"evaluate": ["--snr=20", "--method=network,gridless,paper-layers"]}
    names = {}
    printed = ""
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text_of(page), re.S):
        assert language in ("sh", "python", "text")
        if language == "python":
            exec(block, names)
        elif language == "sh":
            for line in block.splitlines():
                printed += run_line(cli, line, small, monkeypatch)
        elif page == README:
            for row in block.splitlines():
                assert shows(printed, row), printed


def numbers_printed_by(script, capsys):
    """The numbers on each line that an example prints."""
    runpy.run_path(ROOT / "examples" / script)
    lines = capsys.readouterr().out.splitlines()
    return [[float(number) for number in re.findall(r"\d+\.\d*", line)] for line in lines]


def test_every_example_script_has_a_test():
    scripts = {path.name for path in (ROOT / "examples").glob("*.py")}
    assert scripts == {"error_bars.py", "measured_transfer.py"}


def test_the_examples_error_bars_match_its_scatter(capsys):
    scatter_mm, error_bars_mm = numbers_printed_by("error_bars.py", capsys)
    assert len(scatter_mm) == 3
    assert scatter_mm == pytest.approx(error_bars_mm, rel=0.1)


def test_the_examples_table_explains_the_reflection_that_the_free_field_leaves(capsys):
    in_free_field, with_table = numbers_printed_by("measured_transfer.py", capsys)
    error_mm, explained_percent = with_table
    assert error_mm < 0.5
    assert in_free_field[1] < 95 and explained_percent > 99.9
