"""UDP on the loopback interface: a replay, and a relay that mistreats datagrams by a plan."""

import select
import socket
import threading
import time
from collections import Counter
from contextlib import closing

import numpy as np

from mlse.formats.c37118.address import LOOPBACK, UdpAddress
from mlse.formats.c37118.client import Timeouts
from mlse.formats.c37118.framing import Kind, body_of, command_of, framed, kind_of, stamp_of
from mlse.formats.c37118.transport.reordering import MOST_WAITING
from mlse.formats.c37118.transport.udp_server import UdpServer
from tests.formats.c37118.sources import replay_of, running

PATIENT = Timeouts(answer=120.0, silence=120.0, resend=0.02, reorder=120.0)
"""No wait ends on a busy machine, so a gap is given up only by the count of frames behind it."""
ARRIVES = ("sound", "repeat", "overtaken")
FATES = (*ARRIVES, "lose", "truncate", "corrupt", "too late", "other idcode", "other sender")


def bound():
    opened = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    opened.bind((LOOPBACK, 0))
    return opened


def address_of(opened):
    return UdpAddress(*opened.getsockname())


def replayed_over_udp(table, to=None):
    address = to or UdpAddress(LOOPBACK, 0)
    server = UdpServer(replay_of(table), address, 1e6, lambda _: None, is_spontaneous=bool(to))
    return running(server)


def received(client, count):
    """The batches of so many frames. The deadline only keeps a failing test from hanging."""
    batches, deadline = [], time.monotonic() + 100
    with closing(client.arrivals(lambda: time.monotonic() > deadline)) as arrivals:
        for _, batch in arrivals:
            batches.append(batch)
            if client.counts.frames >= count:
                break
    return batches


def plan(seed, rows):
    """Each frame's fate. Every kind occurs, and the stream ends soundly."""
    rng, troubled = np.random.default_rng(seed), rows - MOST_WAITING - 15
    fates = [*FATES, *rng.choice(FATES, troubled - len(FATES), p=[0.6] + [0.05] * 8).tolist()]
    return ["sound", *rng.permutation(fates).tolist(), *["sound"] * (rows - troubled - 1)]


class Relay:
    """Stands between a client and ``source``, or passes a spontaneous stream on to ``client``.

    The first two of each command are lost if ``is_lossy``, and so is the first header.
    """

    def __init__(self, source=None, fates=(), is_lossy=False):
        self._front, self._back, self._stranger = bound(), bound(), bound()
        self.address, self.inlet = address_of(self._front), address_of(self._back)
        self.client, self.seen = None, []
        self._source, self._fates, self._is_lossy = source, fates, is_lossy
        self._counts, self._delayed = Counter(), {}
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        for opened in (self._front, self._back, self._stranger):
            opened.close()

    def _run(self):
        while not self._stop.is_set():
            for opened in select.select([self._front, self._back], [], [], 0.02)[0]:
                datagram, sender = opened.recvfrom(1 << 16)
                self.seen.append((opened is self._front, datagram))
                self._counts[key := (kind_of(datagram), command_of(datagram))] += 1
                count = self._counts[key]
                if opened is self._front:
                    self.client = sender
                    if count > 2 * self._is_lossy:
                        self._back.sendto(datagram, self._source)
                elif kind_of(datagram) == Kind.DATA:
                    self._treat(datagram, count - 1)
                elif not (self._is_lossy and kind_of(datagram) == Kind.HEADER and count == 1):
                    self._front.sendto(datagram, self.client)

    def _treat(self, frame, number):
        fate = self._fates[number] if self._fates else "sound"
        delay = {"repeat": 5, "overtaken": 3, "too late": len(self._fates) - 2 - number}.get(fate)
        if delay:
            self._delayed.setdefault(number + delay, []).append(frame)
        if fate == "other sender":
            self._stranger.sendto(frame, self.client)
        now = {
            "sound": [frame],
            "repeat": [frame],
            "truncate": [frame[: number % len(frame)]],
            "corrupt": [frame[:20] + bytes([frame[20] ^ 0x10]) + frame[21:]],
            "other idcode": [framed(Kind.DATA, 99, body_of(frame), *stamp_of(frame))],
        }
        for datagram in now.get(fate, []) + self._delayed.pop(number, []):
            self._front.sendto(datagram, self.client)
