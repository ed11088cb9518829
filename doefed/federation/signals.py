"""Hearing Ctrl-C and its kin while the main thread is blocked in HELICS, where no Python handler can run."""

import select
import signal
import socket


class StopSignals:
    """Make this in the main thread. Any one thread may then wait on it."""

    def __init__(self) -> None:
        self._ear, self._bell = socket.socketpair()
        self._bell.setblocking(False)
        signal.set_wakeup_fd(self._bell.fileno(), warn_on_full_buffer=False)
        numbers = [signal.SIGINT, signal.SIGTERM]
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # `nohup` ignores it
            numbers.append(signal.SIGHUP)
        for number in numbers:
            signal.signal(number, lambda *_: None)

    def wait(self, seconds: float) -> str:
        """Sleep until a signal comes and return its name, or nothing once the time is up."""
        heard, _, _ = select.select([self._ear], [], [], seconds)
        return signal.Signals(self._ear.recv(1)[0]).name if heard else ""
