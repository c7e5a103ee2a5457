"""Any table gives the right answer, or a refusal among whose offered readings that is."""

import os
import random
import re
import shlex

import pytest
from support.tables import MAKERS

from qconsensus.errors import InputError
from qconsensus.plan.options import Options
from qconsensus.plan.sources import load

SEEDS = range(*map(int, os.environ.get("QCONSENSUS_SEEDS", "0:120").split(":")))


def read(kind, path, options):
    chosen = Options(**{kind: path}, **options)
    network, numbers, _ = load(chosen, chosen.reading())
    if kind == "values":
        return sorted(numbers.values.ravel().tolist())
    rounds = enumerate(map(network.sequence.graph, range(network.sequence.period)))
    links = {(k, frozenset(network.names[i] for i in ends)) for k, g in rounds for ends in g.ends}
    return links if kind == "trace" else {link for _, link in links}


def offers(error):
    for text in re.findall(r"With `(.*?)`: ", str(error)):
        words = shlex.split(text)
        pairs = zip(words[::2], words[1::2])
        yield {k[2:].replace("-", "_"): int(v) if k == "--nodes" else v for k, v in pairs}


def outcome(maker, seed, path):
    text, kind, options, truth = maker(random.Random(seed))
    path.write_text(text)
    try:
        return "right" if read(kind, path, options) == truth else f"misread:\n{text}"
    except InputError as error:
        # Each offer has to work, or this raises.
        readings = [read(kind, path, options | offer) for offer in offers(error)]
        return "offered" if truth in readings else f"not offered: {error}\n{text}"


@pytest.mark.parametrize("maker", MAKERS)
def test_a_table_is_read_right_or_the_right_reading_is_offered(maker, tmp_path):
    outcomes = {seed: outcome(maker, seed, tmp_path / "table.txt") for seed in SEEDS}
    assert {seed: one for seed, one in outcomes.items() if one not in ("right", "offered")} == {}
    assert "right" in outcomes.values()
