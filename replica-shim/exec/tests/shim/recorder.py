"""Echoes, and records the size of each read in reads.log: recorder.py STYLE PORT."""

import os
import select
import signal
import socket
import sys
import threading

style, port = sys.argv[1], int(sys.argv[2])
log = os.open("reads.log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND)
listener = socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
ports = {}


def record(connection, what):
    os.write(log, f"{ports[connection]} {what}\n".encode())


def accept():
    connection, peer = listener.accept()
    ports[connection] = peer[1]
    record(connection, "accepted")
    return connection


def by_readv(connection):
    first, second = bytearray(100), bytearray(2900)
    count = os.readv(connection.fileno(), [first, second])
    return bytes(first + second)[:count]


def after_peeking(connection):
    seen = connection.recv(1, socket.MSG_PEEK)
    data = connection.recvmsg(3000)[0] if seen else b""
    assert data.startswith(seen)
    return data


READERS = {
    "select": by_readv,
    "poll": after_peeking,
    "epoll": lambda connection: os.read(connection.fileno(), 3000),
    "edge": lambda connection: connection.recv(3000, socket.MSG_DONTWAIT),
}


def step(connection):
    """Reads once, and says whether the connection goes on."""
    try:
        data = READERS.get(style, lambda each: each.recv(3000))(connection)
    except ConnectionResetError:
        record(connection, "reset")
        return False
    record(connection, len(data) or "end")
    if b"\0" not in data:
        connection.sendall(data)
    return bool(data)


def serve(connection):
    with connection:
        while step(connection):
            pass


def drain(connection):
    try:
        while step(connection):
            pass
    except BlockingIOError:
        return True
    return False


def multiplex():
    sockets, epoll = {listener.fileno(): listener}, select.epoll()
    epoll.register(listener, select.EPOLLIN)
    while True:
        if style == "select":
            ready = select.select(sockets, [], [], 0.01)[0]
        elif style == "poll":
            poll = select.poll()
            for fd in sockets:
                poll.register(fd, select.POLLIN)
            ready = [fd for fd, _ in poll.poll()]
        else:
            ready = [fd for fd, _ in epoll.poll(0.01)]
        for fd in ready:
            if sockets[fd] is listener:
                connection = accept()
                sockets[connection.fileno()] = connection
                epoll.register(connection, select.EPOLLIN | (select.EPOLLET if style == "edge" else 0))
            elif not (drain if style == "edge" else step)(sockets[fd]):
                sockets.pop(fd).close()


if style == "threads":
    while True:
        threading.Thread(target=serve, args=[accept()]).start()
elif style == "fork":
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        with accept() as accepted:
            if os.fork() == 0:
                serve(accepted)
                os._exit(0)
elif style == "prefork":
    for _ in range(5):
        if os.fork() == 0:
            break
    while True:
        serve(accept())
else:
    multiplex()
