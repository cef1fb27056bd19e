"""A peer on the kernel's own SCTP, run inside user-mode Linux.

`send ADDR PORT PPID` sends numbered messages on four streams until a file named `stop` appears, and checks
that each comes back once and in order. `serve ADDR PORT` echoes one association.
"""

import errno
import os
import select
import socket
import struct
import sys
import time
from collections import deque

STREAMS = 4
INTERVAL = 0.001
MAX_UNANSWERED = 400
SCTP_NODELAY, SCTP_RECVRCVINFO = 3, 32
SCTP_SNDINFO, SCTP_RCVINFO = 2, 3


def open_socket(address: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    sock = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_SCTP)
    sock.setsockopt(socket.IPPROTO_SCTP, SCTP_NODELAY, 1)
    sock.setsockopt(socket.IPPROTO_SCTP, SCTP_RECVRCVINFO, 1)
    # Large enough that the unanswered messages never block a send.
    for force_buffer in (32, 33):
        sock.setsockopt(socket.SOL_SOCKET, force_buffer, 4 << 20)
    return sock


def send_message(sock: socket.socket, stream: int, ppid: int, payload: bytes) -> None:
    info = struct.pack("HHIII", stream, 0, socket.htonl(ppid), 0, 0)
    sock.sendmsg([payload], [(socket.IPPROTO_SCTP, SCTP_SNDINFO, info)])


def receive_message(sock: socket.socket) -> tuple[int, int, bytes] | None:
    try:
        payload, control, flags, _ = sock.recvmsg(1 << 18, 64)
    except OSError as error:
        # What Linux says once a shutdown of its own is complete.
        if error.errno == errno.ENOTCONN:
            return None
        raise
    if not payload:
        return None
    assert flags & socket.MSG_EOR
    info = next(data for _, kind, data in control if kind == SCTP_RCVINFO)
    stream, _, _, ppid = struct.unpack_from("HHHI", info)
    return stream, socket.ntohl(ppid), payload


def numbered(number: int) -> bytes:
    """One in 101 needs several packets."""
    return struct.pack("!I", number) * (1000 if number % 101 == 100 else 15)


def kernel_counters() -> dict[str, int]:
    with open("/proc/net/sctp/snmp") as file:
        return {name: int(value) for name, value in map(str.split, file)}


def send(address: str, port: int, ppid: int) -> None:
    before = kernel_counters()
    sock = open_socket(address)
    sock.connect((address, port))
    unanswered: list[deque[int]] = [deque() for _ in range(STREAMS)]
    sent = echoed = 0
    stopping = False
    longest_gap = 0.0
    next_send = last_echo = time.monotonic()
    while not stopping or echoed < sent:
        may_send = not stopping and sent - echoed < MAX_UNANSWERED
        # Reading comes first, or a backlog of echoes would hide the gaps between them.
        if not select.select(
            [sock], [], [], max(0, next_send - time.monotonic()) if may_send else 1
        )[0]:
            if may_send:
                send_message(sock, sent % STREAMS, ppid, numbered(sent))
                unanswered[sent % STREAMS].append(sent)
                sent += 1
                next_send = time.monotonic() + INTERVAL
            continue
        message = receive_message(sock)
        assert message, "the association has ended"
        stream, echoed_ppid, payload = message
        number = unanswered[stream].popleft()
        assert (echoed_ppid, payload) == (ppid, numbered(number)), (
            f"expected {number}, got {payload[:4]!r}"
        )
        now = time.monotonic()
        longest_gap = max(longest_gap, now - last_echo)
        last_echo = now
        echoed += 1
        if echoed % 50 == 0:
            print(f"progress {longest_gap * 1000:.0f} ms", flush=True)
            longest_gap = 0
            stopping = os.path.exists("stop")
    sock.shutdown(socket.SHUT_WR)
    assert receive_message(sock) is None, "a message came back twice"
    change = {name: value - before[name] for name, value in kernel_counters().items()}
    expected = {
        "SctpActiveEstabs": 1,
        "SctpShutdowns": 1,
        "SctpAborteds": 0,
        "SctpChecksumErrors": 0,
    }
    assert expected.items() <= change.items(), change
    print(f"{echoed} messages echoed once and in order")


def serve(address: str, port: int) -> None:
    listener = open_socket(address)
    listener.bind((address, port))
    listener.listen()
    print("progress", flush=True)
    sock, _ = listener.accept()
    while message := receive_message(sock):
        send_message(sock, *message)


if sys.argv[1] == "send":
    send(sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
else:
    serve(sys.argv[2], int(sys.argv[3]))
