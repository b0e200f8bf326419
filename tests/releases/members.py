"""Prints the methods and attributes of the public classes as JSON, with each method's arguments.

Each release's ``members.json`` is what this printed on that release.
"""

import inspect
import json

import sfd_keras as sfd


def members(kind):
    found = dict.fromkeys(getattr(kind, "__dataclass_fields__", {}))
    for name in set(dir(kind)) - set(dir(ValueError)):
        member = getattr(kind, name)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        found[name] = list(inspect.signature(member).parameters) if is_method else None
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def of_public_classes():
    public = {name: getattr(sfd, name) for name in sfd.__all__}
    return {name: members(each) for name, each in public.items() if inspect.isclass(each)}


if __name__ == "__main__":
    print(json.dumps(of_public_classes()))
