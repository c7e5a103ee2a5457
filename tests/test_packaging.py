"""The folders' layering, and installs that users really make."""

import ast
import shutil
import subprocess
import sysconfig
import venv

import pytest
from support.checkout import copy_checkout
from support.processes import ROOT

LAYERS = (
    {"errors", "namespace"},
    {"protocols"},
    {"wire", "topology"},
    {"formats"},
    {"plan", "values"},
    {"monitor"},
    {"node", "coordinator", "mesh"},
    {"lab", "training"},
    {"cli"},
)


def imports(path):
    """Our own folders and the other packages that a file imports."""
    depth = len(path.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            yield (node.module or "").split(".")[0]


def test_imports_run_downward():
    for height, layer in enumerate(LAYERS):
        for folder in layer:
            forbidden = set().union(*LAYERS[height:]) - {folder} | {"pickle", "qconsensus"}
            if folder != "training":
                forbidden |= {"torch"}
            if folder == "protocols":
                forbidden |= {"zmq", "socket", "time"}
            if folder in ("node", "mesh"):
                forbidden |= {"plan", "monitor"}
            for path in (ROOT / folder).rglob("*.py"):
                assert not forbidden.intersection(imports(path)), path


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_a_cluster_beside_a_users_own_modules(source, fleet, tmp_path_factory):
    place = tmp_path_factory.mktemp("install")
    clone = copy_checkout(place / "clone")
    # Our dependencies are borrowed, without their .pth files and so without the checkout.
    venv.create(place / "env")
    python = place / "env/bin/python"
    (next(place.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text(
        sysconfig.get_path("purelib")
    )
    pip, plain = (
        [python, "-m", "pip", "--quiet"],
        ["--no-deps", "--no-build-isolation", "--no-index"],
    )
    if source == "wheel":
        subprocess.run([*pip, "wheel", *plain, "-w", place, clone], check=True)
        target = next(place.glob("*.whl"))
    elif shutil.which("git"):
        git = "git init -q && git add . && git -c user.name=t -c user.email=t@t commit -qm t"
        subprocess.run(git, shell=True, cwd=clone, check=True)
        target = f"git+{clone.as_uri()}"
    else:
        pytest.skip("needs git")
    subprocess.run([*pip, "install", *plain, "--ignore-installed", target], check=True)
    shutil.rmtree(clone)

    for name in ("node", "topology", "coordinator", "protocols"):
        (fleet.folder / f"{name}.py").write_text("raise SystemExit('the user module was imported')")
    command = fleet.start(place / "env/bin/consensus", "run", values="1,2,6", out="r", json=True)
    assert command.result()["levels"]["0"] == 3_000_000
    script = "import qconsensus.lab as lab; print(lab.__file__, lab.run(values=[1, 3]).values['0'])"
    where, value = fleet.start(python, "-c", script).ends().out.split()
    assert where.startswith(str(place)) and value == "2.0"
    assert len(list(place.glob("env/lib/*/site-packages/qconsensus/lab/report/page.*"))) == 4
