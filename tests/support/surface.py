"""What a program can rely on: public names and signatures, flags and JSON keys.

At a release, store it: cd tests; python -m support.surface > stored/surface-COMMIT.json
"""

import dataclasses
import importlib
import inspect
import json
import tempfile

import typer.main

from .processes import Fleet, wait_until

PUBLIC = ("coordinator", "errors", "lab", "mesh", "node", "protocols")


def signature(function):
    """[name, kind, default] for each parameter; a required one has no default."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [name for base in kind.__mro__ if "qconsensus" in base.__module__ for name in vars(base)]
    special = ("__enter__", "__exit__", *(() if fields else ("__init__",)))
    names = {*fields, *own, *inspect.get_annotations(kind)}
    return sorted(name for name in names if name[0] != "_" or name in special)


def names(modules=PUBLIC):
    """Each public name, with its signature if it is a function, or its bases if a class."""
    found = {}
    for module_name in modules:
        module = importlib.import_module(f"qconsensus.{module_name}")
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module_name}.{name}"
            found[path] = {"signature": signature(thing)} if inspect.isfunction(thing) else {}
            if inspect.isclass(thing) and "qconsensus" in thing.__module__:
                found[path] = {"bases": [base.__name__ for base in thing.__mro__[1:]]}
                for member in _members(thing):
                    value = getattr(thing, member, None)
                    callable_ = inspect.isfunction(value)
                    found[f"{path}.{member}"] = {"signature": signature(value)} if callable_ else {}
    node = importlib.import_module("qconsensus.node").Node("127.0.0.1:1")
    return {f"node.Node.{name}": {} for name in vars(node) if name[0] != "_"} | found


def flags():
    """For each command, its flags and the variables that stand for them."""
    commands = {}
    for module, name in (("main", ""), ("coordinator", "-coordinator"), ("node", "-node")):
        top = typer.main.get_command(importlib.import_module(f"qconsensus.cli.{module}").app)
        commands[f"consensus{name}"] = top
        commands |= {f"consensus {k}": v for k, v in getattr(top, "commands", {}).items()}
    return {
        name: sorted(word for p in command.params for word in (*p.opts, *(p.envvar or ())))
        for name, command in commands.items()
    }


def _paths(value, prefix=""):
    for key, inner in value.items():
        yield prefix + key
        first = inner[0] if isinstance(inner, list) and inner else inner
        if isinstance(first, dict):
            yield from _paths(first, f"{prefix}{key}.")


def _of_a_mesh(fleet):
    first = fleet.mesh_node(value=1)
    fleet.mesh_node(value=3, join=first.address)
    wait_until(lambda: first.shows(nodes=2), "the mesh")
    status = fleet.consensus("status", first.address, json=True, timeout=60).result()
    return {"consensus-node --mesh": first.lines()[-1], "consensus status": status}


def _of_a_blind_cluster(fleet):
    hub = fleet.coordinator(blind=True, nodes=2)
    fleet.node(hub, "stranger").ends(2)
    nodes = [fleet.node(hub, value="-") for _ in range(2)]
    for node in nodes:
        node.stdin.write(b"1\n"), node.stdin.flush()
    wait_until(nodes[0].lines, "a call")

    def status():
        found = fleet.consensus("status", hub.address, json=True, timeout=60).result()
        return found["links"] and found

    printed = {"consensus status, of a blind coordinator": wait_until(status, "a link")}
    for node in nodes:
        node.stdin.close()
    return printed | {"consensus-coordinator --blind": hub.result()}


def json_keys(fleet):
    coordinator = fleet.coordinator(nodes=1, out="record")
    fleet.node(coordinator, "stranger").ends(2)  # so that there is an event
    printed = {
        "consensus-node": fleet.node(coordinator).result(),
        "consensus-coordinator": coordinator.result(),
        "run.json": json.loads((fleet.folder / "record/run.json").read_text()),
        **{
            f"consensus {name}": fleet.consensus(name, nodes=2, json=True).result()
            for name in ("run", "simulate", "check")
        },
    }
    printed |= _of_a_mesh(fleet) | _of_a_blind_cluster(fleet)
    claim = importlib.import_module("qconsensus.lab.paper.claims").Claim
    printed["consensus paper"] = {"claims": [{f.name: 0 for f in dataclasses.fields(claim)}]}
    return {name: sorted(_paths(value)) for name, value in printed.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Fleet(folder) as fleet:
        parts = {"names": names(), "flags": flags(), "json": json_keys(fleet)}
    parts["names that need torch"] = names(["training"])
    rows = {
        part: ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in found.items())
        for part, found in parts.items()
    }
    print("{" + ", ".join(f'"{part}": {{\n{text}\n}}' for part, text in rows.items()) + "}")
