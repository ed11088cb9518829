"""Runs a user's own federate with the broker's address in its environment, and answers for it."""

import ctypes
import os
import shlex
import signal
import subprocess
import sys
import sysconfig
from collections import deque

import psutil

from doefed import processes
from doefed.errors import RunError
from doefed.federation.member import Member, serve

PR_SET_PDEATHSIG = 1


def wrap(member: Member) -> None:
    command, plan = member.study.federation.federates[member.name].command or "", member.plan
    environment = os.environ | plan["environment"] | {"DOEFED_FEDERATE": member.name}
    environment["PATH"] = os.pathsep.join([environment.get("PATH", ""), sysconfig.get_path("scripts")])
    member.on_stop.append(lambda _: processes.kill(processes.descendants(psutil.Process())))
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    try:
        words = [word.replace("{python}", sys.executable) for word in shlex.split(command)]
        child = subprocess.Popen(
            words,
            cwd=member.folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            preexec_fn=(lambda: prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))) if prctl else None,
        )
    except (OSError, ValueError) as error:
        raise RunError(f"its command, {command}, cannot start: {error}. Correct it in the study.") from None
    last_lines: deque[str] = deque(maxlen=1)
    for line in child.stdout or ():
        last_lines.append(line.decode(errors="replace").rstrip())
        print(last_lines[-1], flush=True)
    if code := child.wait():
        ending = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        raise RunError(f"its command {ending}. {' '.join(last_lines)}".rstrip())


if __name__ == "__main__":
    serve(wrap)
