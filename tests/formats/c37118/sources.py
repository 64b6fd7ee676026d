"""Sources on the loopback interface: a replay, and a PMU that follows a script."""

import socket
import threading
from contextlib import contextmanager, suppress

from mlse.core.recording import Recording
from mlse.core.tables.table import as_table
from mlse.formats.c37118.address import Address
from mlse.formats.c37118.framing import Command, Splitter, body_of, idcode_of
from mlse.formats.c37118.replay import Replay
from mlse.formats.c37118.server import Server

LOOPBACK = "127.0.0.1"


def replay_of(table):
    return Replay(table if isinstance(table, Recording) else Recording(as_table(table)))


def opening(replay):
    """The header and the configuration, as a replay answers for them."""
    asked = Command.SEND_HEADER, Command.SEND_CFG2, Command.SEND_CFG3
    return b"".join(frame for command in asked for frame in replay.answer(command))


def all_frames(replay):
    return replay.frames(0, len(replay))


@contextmanager
def running(server):
    thread = threading.Thread(target=server.run, args=(stop := threading.Event(),))
    thread.start()
    try:
        yield server.address
    finally:
        stop.set()
        thread.join()


def replayed(table, speed=1e6):
    return running(Server(replay_of(table), Address(LOOPBACK, 0), speed, lambda _: None))


@contextmanager
def scripted(*connections):
    """Each connection is a list of bytes to send and commands to wait for, and is then closed.

    None waits until the client has left. Gives the address, and each command heard with its IDCODE.
    """
    listener, heard = socket.create_server((LOOPBACK, 0)), []
    listener.settimeout(20)

    def commands(link):
        splitter = Splitter()
        while data := link.recv(4096):
            for frame in splitter.feed(data):
                heard.append((int.from_bytes(body_of(frame)), idcode_of(frame)))
                yield heard[-1][0]

    def serve():
        with listener, suppress(OSError):
            for script in connections:
                with listener.accept()[0] as link, suppress(OSError):
                    link.settimeout(20)
                    incoming = commands(link)
                    for step in script:
                        if isinstance(step, bytes):
                            link.sendall(step)
                        elif step not in incoming:
                            break
                    link.shutdown(socket.SHUT_WR)
                    list(incoming)

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    yield Address(LOOPBACK, listener.getsockname()[1]), heard
    thread.join(20)


@contextmanager
def nothing_listening():
    """A port that is ours, and refuses every connection."""
    with socket.socket() as held:
        held.bind((LOOPBACK, 0))
        yield Address(LOOPBACK, held.getsockname()[1])
