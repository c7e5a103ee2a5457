"""A checkout that Docker can build with no registry: its base image is made by debootstrap, and
its packages come from a wheelhouse.
"""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from .checkout import copy_checkout

BASE_IMAGE, BASE_PYTHON = "qconsensus-test-base:bookworm", "3.11"


def shell(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def works(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def make_base_image(folder):
    if not shutil.which("debootstrap") or os.geteuid():
        pytest.skip("needs debootstrap, as root, to make the base image")
    shell("debootstrap", "--variant=minbase", "--include=python3,python3-venv", "bookworm", folder)
    shutil.rmtree(folder / "var/cache/apt/archives")
    shell("sh", "-c", f'tar -C "$1" -c . | docker import - {BASE_IMAGE}', "sh", folder)
    shutil.rmtree(folder)


def buildable_checkout(tmp_path_factory):
    if not works("docker", "info"):
        pytest.skip("needs a Docker engine")
    if not works("docker", "image", "inspect", BASE_IMAGE):
        make_base_image(tmp_path_factory.mktemp("base"))
    folder = copy_checkout(tmp_path_factory.mktemp("compose") / "clone")
    needs = tomllib.loads((folder / "pyproject.toml").read_text())
    needs = needs["project"]["dependencies"] + needs["build-system"]["requires"]
    wheels = ("--only-binary=:all:", f"--python-version={BASE_PYTHON}", "-d", folder / "wheelhouse")
    shell(sys.executable, "-m", "pip", "download", *wheels, *needs)
    return folder


def logs(container):
    return shell("sh", "-c", f"docker logs {container} 2>&1")
