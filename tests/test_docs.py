"""The docs say what the product does.

In a `console` block, each `$` line is run, and the lines below it must be part of its output.
`python` blocks are run. A `py` block that begins with a file's name is saved for its page's
commands. Other `py` blocks, and those of `sh`, need other hosts or the user's code.
"""

import ast
import dataclasses
import re
import shlex
import tomllib

import pytest
from support import surface
from support.processes import ROOT, wait_until

from qconsensus.plan.options import Options, flags
from qconsensus.wire.mesh import WORDS
from qconsensus.wire.messages import KINDS
from qconsensus.wire.peer_messages import PEER_MESSAGES

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [
        pytest.param(b, page, id=page.name)
        for page in PAGES
        for b in pattern.findall(page.read_text())
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("block", "page"), blocks("console"))
def test_commands(block, page, fleet):
    for text, name in re.findall(r"(?ms)^```py\n(# (\w+\.py)\n.*?)^```", page.read_text()):
        (fleet.folder / name).write_text(text)
    (fleet.folder / "examples").symlink_to(ROOT / "examples")
    for command, *shown in map(str.splitlines, block.split("$ ")[1:]):
        printed = fleet.start(*shlex.split(command)).ends().out
        assert all(line in printed for line in shown), printed


@pytest.mark.slow
@pytest.mark.parametrize(("block", "page"), blocks("python"))
def test_snippets(block, page, fleet):
    fleet.start("python", "-c", block).ends()


@pytest.mark.slow
def test_the_tutorials_terminals(fleet):
    text, address, terminals = (ROOT / "docs/tutorial.md").read_text(), "127.0.0.1:0", []
    for command, last in re.findall(r"(?ms)^```console terminal\n\$ (.*?)\n.*?([^\n]*)\n```", text):
        terminal = fleet.start(*shlex.split(command.replace("127.0.0.1:7001", address)))
        terminals.append(terminal)
        if len(terminals) == 1:
            address = terminal.says(r"Listening on (\S+) ")[1]
        wait_until(lambda last=last: all(last in one.out for one in terminals), last)
    terminals.pop().terminate()
    after = re.search(r"both others show\s+`(.*?)`", text)[1]
    wait_until(
        lambda: len(terminals) == 2 and all(t.out.endswith(after + "\n") for t in terminals), after
    )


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
    for command, words in surface.flags().items():
        typed = {word for word in words if word.startswith("--")} - {"--job"}
        assert not {flag for flag in typed if not re.search(rf"{flag}\b", commands)}, command
    for kinds, shared in ((KINDS, 2), (PEER_MESSAGES, 4), (WORDS, 1)):
        for name, kind in kinds.items():
            fields = ", ".join(f"`{field}`" for field in kind.__struct_fields__[shared:])
            assert f"| `{name}` | {fields}".strip() + " |" in wire


def test_the_index_leads_to_every_page():
    index = (ROOT / "docs/README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"({page.name})" not in index] == ["README.md"]


def test_each_listed_error_is_one_that_the_source_has():
    def spell(node):
        if isinstance(node, ast.JoinedStr):
            return "".join(spell(part) or "…" for part in node.values)
        return node.value if isinstance(node, ast.Constant) and type(node.value) is str else ""

    rooms = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["pyright"]["include"]
    trees = (ast.parse(file.read_text()) for room in rooms for file in (ROOT / room).rglob("*.py"))
    source = "\n".join(filter(None, (spell(node) for tree in trees for node in ast.walk(tree))))
    listed = re.findall(r"(?m)^\| `(.*?)` \|", (ROOT / "docs/errors.md").read_text())
    patterns = {text: ".*".join(map(re.escape, text.strip("… ").split("…"))) for text in listed}
    assert listed and [text for text in listed if not re.search(patterns[text], source)] == []
