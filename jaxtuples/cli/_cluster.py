"""One task of a cluster job, which ends with a plain message if another is lost.

When JAX loses its coordinator or another task, it aborts the process from C++, which Python cannot
catch. So a task does its work in a child process, and reads what JAX's libraries write there.
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Sequence

_PIPES = "JAXTUPLES_TASK_PIPES"
_CHATTER = re.compile(rb"\[Gloo\] Rank|\s*$")
_COMPLAINT = re.compile(rb"coordination.?service|JAX distributed service", re.IGNORECASE)
_LOST_STATUS = 75
_SECONDS_TO_SAVE, _SECONDS_OF_SILENCE = 10, 30


def is_supervised() -> bool:
    """Whether this process is the child."""
    return _PIPES in os.environ


def supervise(arguments: Sequence[str]) -> int:
    """Run Python with these arguments in a child, which calls `work`, and return its status."""
    (log, log_end), (lifeline_end, lifeline) = os.pipe(), os.pipe()
    environment = {_PIPES: f"{log_end} {lifeline_end}", "PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.Popen(
        [sys.executable, "-P", *arguments],
        env=os.environ | environment,
        pass_fds=(log_end, lifeline_end),
    )
    os.close(log_end)
    os.close(lifeline_end)
    with child, open(log, "rb") as lines, open(lifeline, "wb"):
        try:
            has_complained, status = _relay(lines), child.wait()
        except KeyboardInterrupt:  # The child has had it too, and is saving its checkpoint.
            with contextlib.suppress(subprocess.TimeoutExpired):
                return child.wait(_SECONDS_TO_SAVE)
            raise
    if status == _LOST_STATUS or (status == -signal.SIGABRT and has_complained):
        raise ConnectionAbortedError(
            "Another task of this job has stopped or cannot be reached. Start the job again; with "
            "--checkpoint it resumes."
        )
    if status < 0:
        raise ChildProcessError(
            f"This task was stopped by a signal: {signal.strsignal(-status)}. Check its memory "
            "limit, and start the job again; with --checkpoint it resumes."
        )
    return status


def _relay(lines: Iterable[bytes]) -> bool:
    """Pass on what the libraries write, until they complain of the cluster, if they do."""
    has_complained = False
    for line in lines:
        has_complained = has_complained or bool(_COMPLAINT.search(line))
        if not has_complained and not _CHATTER.match(line):
            print(line.decode(errors="replace"), end="", file=sys.stderr, flush=True)
    return has_complained


def work(command: Callable[[], int]) -> int:
    """The child's side. Python's own output stays where it was, and the libraries' is relayed."""
    log, lifeline = map(int, os.environ[_PIPES].split())
    sys.stdout, sys.stderr = (
        os.fdopen(os.dup(own.fileno()), "w", buffering=1, encoding=own.encoding, errors=own.errors)
        for own in (sys.stdout, sys.stderr)
    )
    for descriptor in (1, 2):
        os.dup2(log, descriptor)
    threading.Thread(target=_end_with_the_parent, args=[lifeline], daemon=True).start()
    try:
        status = command()
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
        status = 1
    if status:
        os._exit(status)  # An orderly exit would wait for the other tasks, and they for this one.
    return status


def _end_with_the_parent(lifeline: int) -> None:
    os.read(lifeline, 1)  # Nothing is written, so this returns when the other end is closed.
    os._exit(1)


@contextlib.contextmanager
def joined() -> Generator[None]:
    """The child as a member of its job."""
    import jax

    # Under mpirun, Slurm's variables describe the launcher and not this task.
    is_slurm = "SLURM_STEP_NODELIST" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ
    try:
        jax.distributed.initialize(
            cluster_detection_method="slurm" if is_slurm else None,
            heartbeat_timeout_seconds=_SECONDS_OF_SILENCE,
        )
    except ValueError as error:
        raise ValueError(
            f"--distributed found no cluster job ({error}) Start it with srun or mpirun, or leave "
            "that option out."
        ) from None
    try:
        yield
    except ConnectionAbortedError:
        os._exit(_LOST_STATUS)  # The parent says so, since JAX may abort at any moment.
