"""Formats help pages so that they begin with examples, and group their options by subject."""

import gc
from collections import defaultdict
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from . import USUAL_THRESHOLDS

_GROUPS = {
    "Arguments": "",
    "Kind of cluster": "--blind --forward --max-nodes --repeat --coordinator --mesh --join "
    "--neighbour --watch",
    "Network": "--topology --nodes --schedule --trace --round-length --positions --radius "
    "--directed --largest-component --weights --seed --fixed-trees",
    "Values": "--values --value --field --stale --share --column --dim --data -Q "
    "--quantizer --bits",
    "Protocol": "--protocol --param --loss --delay --epsilon --rounds --max-rounds --window --pace",
    "Reading files": "--topology-format --link-columns --position-columns --time-column "
    "--name-column --sensor-columns --where --link-where --separator --no-link --encoding",
    "Addresses and security": "--name --bind --advertise --cluster --secret-file --insecure",
    "Faults": "--timeout --join-timeout --on-loss --min-nodes --patience --restarts --grace",
    "Output": "--out --overwrite --keep-every --figures --json --metrics --dashboard --verbose",
    "Other options": "",
}
_GROUP_OF = {flag: title for title, flags in _GROUPS.items() for flag in flags.split()}


def _format_help(command: Any, context: Any, formatter: Any) -> None:
    # typer adds braces, brackets and Python's types to an argument's name.
    arguments = {
        parameter: f"{parameter.metavar}{'...' * (parameter.nargs < 0)}"
        for parameter in command.get_params(context)
        if parameter.param_type_name == "argument"
    }
    shown = [name if one.required else f"[{name}]" for one, name in arguments.items()]
    words = ["[OPTIONS]", *shown] if shown else command.collect_usage_pieces(context)
    formatter.write_usage(context.command_path, " ".join(words))
    command.format_epilog(context, formatter)
    command.format_help_text(context, formatter)
    rows: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for parameter in command.get_params(context):
        if parameter in arguments:
            rows["Arguments"].append((arguments[parameter], parameter.help))
        elif row := parameter.get_help_record(context):
            rows[_GROUP_OF.get(parameter.opts[0], "Other options")].append(row)
    for title in filter(rows.__contains__, _GROUPS):
        with formatter.section(title):
            formatter.write_dl(rows[title])


class _Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _format_help(self, ctx, formatter)


class _Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _format_help(self, ctx, formatter)
        self.format_commands(ctx, formatter)


class App(typer.Typer):
    def __init__(self) -> None:
        super().__init__(
            cls=_Group,
            add_completion=False,
            pretty_exceptions_enable=False,
            rich_markup_mode=None,
            context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        gc.freeze()
        gc.set_threshold(*USUAL_THRESHOLDS)
        return super().__call__(*args, **kwargs)

    def command(self, name: str | None = None, **settings: Any) -> Any:
        return super().command(name, cls=_Command, **settings)


def examples(*lines: str) -> str:
    """Format examples as an `epilog`. The backspace keeps the lines from being wrapped into one."""
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in lines)
