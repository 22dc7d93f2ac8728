"""Runs one job, read from standard input, in a process of its own.

A crash then costs one recording, and a long-lived worker never runs an old copy of a user's block.
The process ends when its parent does.
"""

import contextlib
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from slopeline import __version__
from slopeline.config import load
from slopeline.errors import SlopelineError
from slopeline.runtime.runner import Runner
from slopeline.system import processes
from slopeline.system.streams import take_standard_input
from slopeline.tools.batch.jobs import Job
from slopeline.transport.loop import run_loop

Outcome = tuple[bool, str]  # whether it worked, and its warnings and errors

_MAX_MESSAGES = 8000  # bytes, from the end


def run_job(job: str) -> Outcome:
    """Run a job, given as JSON, and move its outputs into place if it succeeds."""
    given = json.loads(job)
    if given["version"] != __version__:
        return False, f"the worker has slopeline {__version__}. Install {given['version']} there."
    outputs = Job(**given).outputs
    try:
        outputs[0].parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=outputs[0].parent) as scratch:
            worked, messages = _in_new_process(job, scratch)
            for path in outputs if worked else ():
                _put_in_place(Path(scratch, path.name), path)
    except OSError as error:
        return False, f"cannot write {error.filename2 or error.filename}: {error.strerror}."
    return worked, messages


def _in_new_process(job: str, scratch: str) -> Outcome:
    with (
        tempfile.TemporaryFile() as messages,
        processes.start(
            __name__,
            scratch,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=messages,
            stderr=messages,
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONIOENCODING": "utf-8"},
        ) as process,
    ):
        assert process.stdin
        with contextlib.suppress(OSError):
            process.stdin.write(job.encode() + b"\n")
        status = process.wait()
        messages.seek(max(messages.seek(0, os.SEEK_END) - _MAX_MESSAGES, 0))
        text = messages.read().decode(errors="replace").replace("\r\n", "\n").strip()
    if status < 0 or (status and not text):
        text += f"\nits process died with status {status}."
    return status == 0, text.strip()


def _main(scratch: str) -> None:
    line = sys.stdin.buffer.readline()
    lifeline = take_standard_input()
    threading.Thread(target=_end_with_parent, args=[lifeline, scratch], daemon=True).start()
    job = Job(**json.loads(line))
    for sink, path in zip(job.sinks, job.outputs, strict=True):
        job.blocks[sink]["path"] = str(Path(scratch, path.name))
    logging.basicConfig(format="warning: %(message)s")
    try:
        os.chdir(job.folder)
        _run(job)
    except (OSError, SlopelineError) as error:
        sys.exit(str(error).removeprefix("config: "))


def _run(job: Job) -> None:
    runner = Runner(load({"blocks": job.blocks}))
    run_loop(runner.run())
    if not any(runner.status()["blocks"][sink]["samples"] for sink in job.sinks):
        raise SlopelineError("it gave no samples.")


def _put_in_place(written: Path, path: Path) -> None:
    with written.open("r+b") as file:
        os.fsync(file.fileno())  # or a power cut could leave an empty file under the final name
    written.replace(path)


def _end_with_parent(lifeline: int, scratch: str) -> None:
    os.read(lifeline, 1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    _main(sys.argv[1])
