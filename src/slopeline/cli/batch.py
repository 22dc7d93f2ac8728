"""`pipeline batch`"""

import os
import textwrap
from contextlib import closing
from pathlib import Path

import click

from slopeline.errors import ConfigError, SlopelineError, log
from slopeline.extras import require
from slopeline.tools.batch import pools
from slopeline.tools.batch.jobs import plan
from slopeline.tools.batch.ledger import Entry
from slopeline.tools.batch.process import Outcome

_OLD_OUTPUTS = " The outputs that are there come from an earlier run."


@click.command("batch")
@click.argument("config")
@click.argument("files", nargs=-1, required=True)
@click.option("--output", "-o", required=True, metavar="DIR", help="The folder for the outputs.")
@click.option(
    "--set", "assignments", multiple=True, metavar="BLOCK.KEY=VALUE", help="Change a setting."
)
@click.option("--replace", metavar="BLOCK", help="The source to replace, if there are several.")
@click.option("--workers", type=click.IntRange(1, 1024), help="[default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster, not this machine.")
def command(
    config: str,
    files: tuple[str, ...],
    output: str,
    assignments: tuple[str, ...],
    replace: str | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Run CONFIG on each of FILES. Each sink becomes a file, DIR/<file>.<sink>.csv.

    Run it again to resume: only what has failed or changed is done.
    """
    if scheduler:
        require("batch", "distributed")
        if workers:
            raise ConfigError("--workers: a cluster has its own. Leave it out, or --scheduler.")
    out = Path(output).absolute()
    planned = plan(config, files, out, assignments, replace)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"-o: cannot make {output}: {error.strerror}. Choose another.") from None

    failures = planned.refused
    entries = [Entry(job, out) for job in planned.jobs]
    for entry in entries:
        if owner := entry.other_owner:
            failures[entry.job.recording] = (
                f"its outputs would replace those of {owner}. Change -o."
            )
    entries = [entry for entry in entries if entry.job.recording not in failures]
    due = [entry for entry in entries if not entry.is_done]
    failed = _run(due, workers, scheduler) if due else {}
    failures |= failed
    done, kept = len(due) - len(failed), len(entries) - len(due)
    log.info(
        f"{done} done, {kept} up to date, {len(failures)} failed. The outputs are in {output}."
    )
    if failures:
        lines = (f"{_short(file)}: {why}" for file, why in sorted(failures.items()))
        raise SlopelineError("\n".join(lines))


def _run(due: list[Entry], workers: int | None, scheduler: str | None) -> dict[str, str]:
    """Run the jobs and log each as it ends. Return the reason for each failure."""
    jobs, failures = [entry.job.to_json() for entry in due], {}
    if scheduler:
        outcomes = pools.on_cluster(jobs, scheduler)
    else:
        outcomes = pools.on_this_machine(jobs, workers or os.cpu_count() or 1)
    log.info(f"{len(due)} to run")
    with closing(outcomes):
        for count, (place, outcome) in enumerate(outcomes, start=1):
            job = due[place].job
            worked, output_text = _record_outcome(due[place], outcome)
            log.info(
                f"[{count}/{len(due)}] {'done' if worked else 'FAILED'}: {_short(job.recording)}"
            )
            if output_text:
                log.info(textwrap.indent(output_text, "    "))
            if not worked:
                old = any(map(os.path.exists, job.outputs))
                failures[job.recording] = output_text.rpartition("\n")[2] + old * _OLD_OUTPUTS
    return failures


def _record_outcome(entry: Entry, outcome: Outcome) -> Outcome:
    if outcome[0]:
        if not all(map(os.path.exists, entry.job.outputs)):
            return False, "its outputs are not here. The workers must share this machine's files."
        try:
            entry.mark_done()
        except OSError as error:
            return False, f"cannot write {error.filename}: {error.strerror}."
    return outcome


def _short(path: str) -> str:
    return path.removeprefix(os.getcwd() + os.sep)
