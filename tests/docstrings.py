"""Finds the public functions whose docstrings do not list their arguments."""

import ast
import re

#: Keras calls these itself, and its manual describes them.
KERAS_METHODS = {
    "build",
    "get_config",
    "from_config",
    "compute_output_shape",
    "compute_output_spec",
}


def arguments_of(function):
    given = function.args
    every = [*given.posonlyargs, *given.args, given.vararg, *given.kwonlyargs, given.kwarg]
    return [each.arg for each in every if each and each.arg not in ("self", "cls")]


def unlisted(function, docstring):
    """The function's arguments that have no entry under the docstring's ``Args:``."""
    _, _, section = docstring.partition("Args:\n")
    listed = re.findall(r"^ +\**(\w+): \S", section, re.M)
    return [name for name in arguments_of(function) if name not in listed]


def is_command(function):
    """A command's docstring is its help, under which click lists the options."""
    decorators = [ast.unparse(each) for each in function.decorator_list]
    return any(each.startswith(("click.command", "click.group")) for each in decorators)


def inherited(kind, classes):
    """The methods that the class's bases in the package define, and so describe."""
    names = set()
    for base in kind.bases:
        base_name = ast.unparse(base).split("[")[0].split(".")[-1]
        if base_name in classes and classes[base_name] is not kind:
            parent = classes[base_name]
            names |= {each.name for each in functions_in(parent)} | inherited(parent, classes)
    return names


def functions_in(node):
    return [each for each in node.body if isinstance(each, ast.FunctionDef)]


def public_classes_in(tree):
    classes = [each for each in tree.body if isinstance(each, ast.ClassDef)]
    return [each for each in classes if not each.name.startswith("_")]


def described_in(tree, classes):
    """Each public function and method, with the text that has to describe it."""
    for function in functions_in(tree):
        if not function.name.startswith("_") and not is_command(function):
            yield function, ast.get_docstring(function)
    for kind in public_classes_in(tree):
        described_elsewhere = inherited(kind, classes) | KERAS_METHODS
        for method in functions_in(kind):
            if method.name == "__init__":
                yield method, ast.get_docstring(method) or ast.get_docstring(kind)
            elif not method.name.startswith("_") and method.name not in described_elsewhere:
                yield method, ast.get_docstring(method)


def gaps(paths):
    """A line for each public function in the files that lacks a docstring or an argument."""
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in paths}
    classes = {kind.name: kind for tree in trees.values() for kind in public_classes_in(tree)}
    for path, tree in trees.items():
        for function, docstring in described_in(tree, classes):
            if not docstring:
                yield f"{path}:{function.lineno}: {function.name} has no docstring"
            elif missing := unlisted(function, docstring):
                yield f"{path}:{function.lineno}: {function.name} lacks {', '.join(missing)}"
