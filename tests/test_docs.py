"""The docs say what the product does.

In a `console` block, each `$` line is run, and the lines below it must be part of its output.
`python` blocks are run. Blocks of `sh` and `py` need other hosts or the user's code.
"""

import dataclasses
import re
import shlex

import pytest
from support.processes import ROOT

from qconsensus.plan.options import Options, flags
from qconsensus.wire.messages import KINDS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [
        pytest.param(b, id=page.name) for page in PAGES for b in pattern.findall(page.read_text())
    ]


@pytest.mark.parametrize("block", blocks("console"))
def test_commands(block, fleet):
    (fleet.folder / "examples").symlink_to(ROOT / "examples")
    for command, *shown in map(str.splitlines, block.split("$ ")[1:]):
        printed = fleet.start(*shlex.split(command)).ends().out
        assert all(line in printed for line in shown), printed


@pytest.mark.parametrize("block", blocks("python"))
def test_snippets(block, fleet):
    fleet.start("python", "-c", block).ends()


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_option_and_message_is_documented():
    commands, wire = (ROOT / "docs/cli.md").read_text(), (ROOT / "docs/wire.md").read_text()
    for option in dataclasses.fields(Options):
        assert all(f"`{flag}`" in commands for flag in flags(option.name, option.metadata["spec"]))
    for name, kind in KINDS.items():
        fields = ", ".join(f"`{field}`" for field in kind.__struct_fields__[3:])
        assert f"| `{name}` | {fields}".strip() + " |" in wire
