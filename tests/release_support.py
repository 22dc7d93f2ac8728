"""What a release promises, as plain data. `python tests/release_support.py` stores it afresh.

Do that only at a release, and only once the tests of the last one pass.
"""

import ast
import inspect
import json
import tempfile
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

import click
import numpy as np

import slopeline
from slopeline.block.endpoint import EndpointSettings
from slopeline.cli import pipeline
from slopeline.config import draft, hosts, registry
from support import ROOT, cli

STORED = ROOT / "tests/data/release"

# Each writes a table to standard output. Those on `even.csv` in fixed point hold to the bit.
COMMANDS = {
    "diff": "diff even.csv --order 0,1,2,3",
    "causal": "diff even.csv --order 1,2 --mode causal --family min-noise --length 16 --rate 200",
    "lag": "diff even.csv --family savgol --length 12 --lag 3 --degree 3 --boundary missing",
    "wrap": "diff even.csv --columns turn --wrap 360",
    "kernel_file": "diff even.csv --kernel ../kernel_v1.yaml --boundary missing",
    "chain": "run chain.yaml --quiet",
    "float": "diff even.csv --order 2 --arithmetic float",
    "uneven": "diff uneven.csv --order 1,2 --length 9",
    "pairs": "diff uneven.csv --irregular pairs --length 7",
    "conditioning": "run conditioning.yaml --quiet",
    **{
        f"{config}_{clock}": f"run {config}.yaml --quiet {flags}"
        for config in ("kernels", "states", "fusion", "auto")
        for clock, flags in [
            ("even", "--set rig.rate=100"),
            ("uneven", "--set rig.path=rig_uneven.csv"),
        ]
    },
}
TO_THE_BIT = {
    "diff",
    "causal",
    "lag",
    "wrap",
    "kernel_file",
    "chain",
    "kernels_even",
    "fusion_even",
}


def output_of(name):
    return cli(*COMMANDS[name].split(), cwd=STORED).stdout


def surface():
    """Each line is one promise."""
    return sorted({*_python(), *_commands(), *_config(), *_entry_points()})


def _python():
    for name in slopeline.__all__:
        thing = getattr(slopeline, name)
        yield f"python {name}"
        yield from _arguments(name, thing)
        for member in dir(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_") and not hasattr(Exception, member):
                yield f"python {name}.{member}"
                if inspect.isfunction(method := getattr(thing, member)):
                    yield from _arguments(f"{name}.{member}", method)


def _arguments(name, thing):
    if inspect.isclass(thing) and not inspect.isfunction(thing.__init__):
        return
    for place, each in enumerate(inspect.signature(thing).parameters.values()):
        where = place if each.kind == each.POSITIONAL_OR_KEYWORD else "keyword"
        need = "required" if each.default is each.empty else "optional"
        yield f"python {name}({each.name}) {where} {need}"


def _commands():
    context = click.Context(pipeline)
    for name in pipeline.list_commands(context):
        for parameter in pipeline.get_command(context, name).params:
            for flag in parameter.opts:
                yield f"command {name} {flag}"
                for choice in getattr(parameter.type, "choices", ()):
                    yield f"command {name} {flag} {choice}"


def _config():
    yield from (f"yaml {key}" for key in draft.TOP_KEYS)
    yield from (f"yaml blocks.*.{key}" for key in registry.COMMON_KEYS)
    models = {name: entry.load().Settings for name, entry in registry.installed().items()}
    for name, model in (models | {"processes.*": hosts.Host, "status": EndpointSettings}).items():
        for key, field in model.model_fields.items():
            yield f"yaml {name}.{key} {'required' if field.is_required() else 'optional'}"


def _entry_points():
    for group in "slopeline.blocks", "slopeline.schemes":
        yield from (f"entry {group} {entry.name}" for entry in entry_points(group=group))


def counters():
    """The names that the source gives to `report`, to `faults.add` and to `counters[...]`."""
    packages = (import_module(name).__path__[0] for name in ("slopeline", "slopeline_blocks"))
    for path in (path for top in packages for path in Path(top).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and node.args:
                where, name = node.func, node.args[0]
            elif isinstance(node, ast.Subscript):
                where, name = node.value, node.slice
            else:
                continue
            if ast.unparse(where).endswith(
                ("report", "_report_on_loop", "faults.add", "add_fault", "counters")
            ):
                names = [name.body, name.orelse] if isinstance(name, ast.IfExp) else [name]
                texts = (each.value for each in names if isinstance(each, ast.Constant))
                yield from filter(str.isidentifier, texts)


def stats_of(config):
    """What `--stats` writes, without what differs from run to run."""
    with tempfile.TemporaryDirectory() as folder:
        cli("run", config, "--quiet", "--stats", f"{folder}/stats.json", cwd=STORED)
        stats = json.loads(Path(folder, "stats.json").read_text())
    for block in stats["blocks"].values():
        block["latest"] = dict.fromkeys(block.get("latest", ()))
        block.pop("latency_us", None)
    return stats | {"seconds": None, "core": None}


def arrays():
    """Results of the Python functions, in which None is a missing value."""
    t = np.arange(40) / 50
    x = np.round(np.sin(3 * t) * 1000)
    stream = slopeline.Filter(slopeline.design(2, length=9, family="savgol"), rate=50)
    results = {
        "differentiate": slopeline.differentiate(x, t, length=7),
        "smooth": slopeline.smooth(x, length=9, family="min-noise"),
        "filter": np.concatenate([stream.feed(x[:13]), stream.feed(x[13:])]),
    }
    return {name: [None if v != v else v for v in y.tolist()] for name, y in results.items()}


if __name__ == "__main__":
    (STORED / "surface.txt").write_text("\n".join(surface()) + "\n")
    (STORED / "counters.txt").write_text("\n".join(sorted(set(counters()))) + "\n")
    for name in COMMANDS:
        (STORED / f"{name}.out").write_text(output_of(name))
    (STORED / "stats.json").write_text(json.dumps(stats_of("chain.yaml"), indent=1) + "\n")
    (STORED / "arrays.json").write_text(json.dumps(arrays()) + "\n")
