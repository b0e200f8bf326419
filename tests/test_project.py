"""The layers, the public surface and the docs."""

import ast
import graphlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sfd_keras
from sfd_keras.acoustics.propagation import PROPAGATIONS
from sfd_keras.models.backgrounds import BACKGROUNDS
from sfd_keras.pipeline.methods import SUMMARIES
from support import ROOT, SFD

#: A part may import only from the layers before its own.
LAYERS = [
    {"common"},
    {"acoustics"},
    {"io", "simulation", "store"},
    {"dsp"},
    {"models", "cues"},
    {"solvers"},
    {"graph", "tracking"},
    {"networks"},
    {"serving", "training"},
    {"pipeline"},
    {"audio", "output"},
    {"evaluation"},
    {"api"},
    {""},
    {"cli"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
MODULES = {
    ".".join(["sfd_keras", *path.relative_to(base).with_suffix("").parts]).removesuffix(
        ".__init__"
    ): path
    for base, folder in ((ROOT / "sfd_keras", "."), (ROOT, "cli"))
    for path in (base / folder).rglob("*.py")
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, path
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imported(path):
    """The package's modules that a file imports, in functions too and under whatever name."""
    assert not re.search(r"import_module|__import__|sys\.modules", path.read_text("utf-8")), path
    for names in imports(path):
        if names[0] == "sfd_keras":
            yield next(m for n in range(len(names), 0, -1) if (m := ".".join(names[:n])) in MODULES)


def test_imports_point_one_way():
    def part(module):
        return [*module.split("."), ""][1]

    for module, path in MODULES.items():
        for other in imported(path):
            assert part(other) == part(module) or RANK[part(other)] < RANK[part(module)], (
                module,
                other,
            )
            if other == "sfd_keras.graph.runtime":
                assert part(module) in ("graph", "networks", "training", "serving"), path
        if {"tensorflow", "keras"} & {names[0] for names in imports(path)}:
            assert path.name == "runtime.py", path


def test_no_imports_go_round_in_a_circle():
    needs = {module: set(imported(path)) for module, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(needs).static_order()) == set(MODULES)


def test_nothing_downstream_names_a_propagation_or_a_background():
    kinds = [type(each) for each in PROPAGATIONS.values()] + list(BACKGROUNDS.values())
    modules = {kind.__module__.split(".")[-1] for kind in kinds} | {kind.__name__ for kind in kinds}
    for part in ("solvers", "pipeline", "tracking", "audio", "output"):
        for path in (ROOT / "sfd_keras" / part).rglob("*.py"):
            for names in imports(path):
                if names[1:2] == ["acoustics"]:
                    assert not modules & set(names), (path, names)
            compared = re.findall(r'[=!]= "([\w-]+)"', path.read_text(encoding="utf-8"))
            assert not {*PROPAGATIONS, *BACKGROUNDS} & set(compared), path


def test_the_public_names_stay():
    names = {
        "Ball",
        "Decomposition",
        "InputError",
        "Measurement",
        "decompose",
        "paper_array",
        "read_recording",
    }
    assert names <= set(sfd_keras.__all__)


def test_the_reference_has_every_public_name():
    from sfd_keras import networks

    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    result = [*sfd_keras.Decomposition.__dataclass_fields__, *dir(sfd_keras.Decomposition)]
    for name in [*sfd_keras.__all__, *networks.__all__, *result]:
        assert name.startswith("_") or re.search(rf"[`.]{name}\b", reference), name
    assert f"## {sfd_keras.__version__}" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_the_docs_list_every_method_and_link_to_nothing_missing():
    methods = (ROOT / "docs/methods.md").read_text(encoding="utf-8")
    assert all(f"| `{name}` | {summary} |" in methods for name, summary in SUMMARIES.items())
    for page in PAGES:
        links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        for target, anchor in links:
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            assert not anchor or anchor in anchors(path), (page, target, anchor)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """What is added to a long command. Pages share their trained models, and so skip repeats."""
    models = str(tmp_path_factory.mktemp("models"))
    return {
        "train": ["--effort=0.0001", "--freq=200", "--models", models],
        "evaluate": ["--scenes=3", "--freq=500"],
        "export": ["--sources=1"],
    }


def run_line(cli, line, small, monkeypatch):
    program, *words = shlex.split(line, comments=True)
    if program == "export":
        # A cluster of this worker alone. test_training.py runs one of two.
        name, value = words[0].split("=", 1)
        monkeypatch.setenv(name, re.sub(r"\[.*\]", '["127.0.0.1:1"]', value))
    elif program == "sfd" and "--audio" in words:
        # Each of these commands is run by a test of its own, since it takes a minute.
        assert cli(*words, "--help").code == 0
    elif program == "sfd" and (
        words[0] == "serve" or "--device" in words or words[:2] == ["train", "--band"]
    ):
        # test_server.py starts the server and sends its curl line, test_live.py has a device,
        # and test_training.py trains a band.
        assert cli(*words, "--help").code == 0
    elif program == "sfd" and words[-2:-1] == ["<"]:
        return subprocess.check_output(
            [*SFD, *words[:-2]], input=Path(words[-1]).read_bytes()
        ).decode()
    elif program == "sfd":
        # A data set brings its own frequency, and its examples name their own folder.
        done = cli(*words, *small.get(words[0], [])[: 1 if "--data" in words else None])
        assert done.code == 0, (line, done.err)
        return done.out
    elif line.startswith("python -m benchmarks"):
        environment = {**os.environ, "PYTHONPATH": str(ROOT)}
        subprocess.run([sys.executable, *words, "--small"], env=environment, check=True)
    else:
        # .ci/run itself does the installing and runs make. Docker is the user's.
        assert program in ("make", "pip", "docker", "curl"), line
    return ""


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


@pytest.mark.xdist_group("docs")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_in_the_docs_run(page, cli, small, tiny, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    names, printed, is_readme = {}, "", page.name == "README.md"
    if is_readme:  # it shows these rows of the whole study
        rows = "--method=network,gridless,paper-layers,sparse,bound"
        small = small | {"evaluate": ["--snr=20", rows]}
    for language, block in re.findall(
        r"```(\w*)\n(.*?)```", page.read_text(encoding="utf-8"), re.S
    ):
        assert language in ("sh", "python", "text", "json")
        if language == "python":
            exec(block, names)
        for line in block.replace("\\\n", "").splitlines() if language == "sh" else ():
            printed = (printed if is_readme else "") + run_line(cli, line, small, monkeypatch)
        if language == "json":
            assert shows(printed, block), printed
        for row in block.splitlines() if language == "text" and is_readme else ():
            assert shows(printed, row), printed


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_the_example_scripts_run(script):
    steps = ["3"] if "[STEPS]" in script.read_text(encoding="utf-8") else []
    assert subprocess.check_output([sys.executable, script, *steps])
