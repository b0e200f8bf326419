"""The layers, the public surface and the docstrings."""

import ast
import graphlib
import re
from collections import Counter

import docstrings
import sfd_keras
from sfd_keras.acoustics.propagation import PROPAGATIONS
from sfd_keras.models.backgrounds import BACKGROUNDS
from support import ROOT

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


def test_every_public_function_lists_its_arguments():
    assert list(docstrings.gaps(MODULES.values())) == []


def test_a_missing_docstring_and_a_missing_argument_are_noticed(tmp_path):
    path = tmp_path / "module.py"
    path.write_text('def f(a, b):\n    """Do.\n\n    Args:\n        a: A."""\ndef g(): pass')
    assert [gap.split(": ")[1] for gap in docstrings.gaps([path])] == [
        "f lacks b",
        "g has no docstring",
    ]


def test_no_two_classes_have_one_name():
    sources = "".join(path.read_text(encoding="utf-8") for path in MODULES.values())
    uses = Counter(re.findall(r"^class ([A-Z]\w*)", sources, re.M))
    assert {name for name, count in uses.items() if count > 1} == set()
