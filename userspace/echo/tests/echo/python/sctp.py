"""Just enough of an SCTP client (RFC 9260) for a link that loses nothing."""

import os
import socket
import struct
import time
from collections import deque

DATA, INIT, INIT_ACK, SACK, HEARTBEAT, HEARTBEAT_ACK, ABORT, COOKIE_ECHO, COOKIE_ACK = 0, 1, 2, 3, 4, 5, 6, 10, 11
FIRST, LAST = 2, 1
PIECE = 1200
WINDOW = 1 << 20


def _crc_entry(value):
    for _ in range(8):
        value = value >> 1 ^ (0x82F63B78 if value & 1 else 0)
    return value


CRC_TABLE = [_crc_entry(index) for index in range(256)]


def crc32c(data):
    value = 0xFFFFFFFF
    for octet in data:
        value = value >> 8 ^ CRC_TABLE[(value ^ octet) & 0xFF]
    return value ^ 0xFFFFFFFF


def records(data):
    """Chunks or parameters, as their first two octets and their value."""
    while len(data) >= 4:
        length = int.from_bytes(data[2:4])
        yield data[0], data[1], data[4:length]
        data = data[length + -length % 4:]


class Client:
    def __init__(self, remote, streams):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_RAW, 132)
        self.socket.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)  # SO_RCVBUFFORCE
        self.remote, self.tag, self.tsn = remote, 0, 1
        self.port = 1024 + int.from_bytes(os.urandom(2)) % 64000
        self.numbers, self.partial, self.messages = {}, b"", deque()
        self.chunk(INIT, struct.pack("!IIHHI", self.port, WINDOW, streams, streams, self.tsn))
        answer = self.wait_for(INIT_ACK)
        self.tag, _, _, inbound, first = struct.unpack_from("!IIHHI", answer)
        self.streams, self.received = min(streams, inbound), (first - 1) % 2**32
        self.chunk(COOKIE_ECHO, next(value for high, low, value in records(answer[16:]) if (high, low) == (0, 7)))
        self.wait_for(COOKIE_ACK)

    def chunk(self, kind, value, flags=0):
        header = struct.pack("!HHI", self.port, self.remote[1], self.tag)
        body = struct.pack("!BBH", kind, flags, 4 + len(value)) + value + bytes(-len(value) % 4)
        checksum = crc32c(header + bytes(4) + body).to_bytes(4, "little")
        self.socket.sendto(header + checksum + body, (self.remote[0], 0))

    def chunks(self, deadline):
        """The chunks of our next packet."""
        while True:
            self.socket.settimeout(max(deadline - time.monotonic(), 0.001))
            packet = self.socket.recv(1 << 16)
            packet = packet[4 * (packet[0] & 15):]
            if struct.unpack_from("!HH", packet) == (self.remote[1], self.port):
                return records(packet[12:])

    def wait_for(self, wanted):
        deadline = time.monotonic() + 30
        while True:
            for kind, _, value in self.chunks(deadline):
                if kind == wanted:
                    return value

    def send(self, message, stream):
        number = self.numbers[stream] = self.numbers.get(stream, -1) + 1
        for start in range(0, len(message), PIECE):
            flags = FIRST * (start == 0) | LAST * (start + PIECE >= len(message))
            self.chunk(DATA, struct.pack("!IHHI", self.tsn, stream, number, 18) + message[start:start + PIECE], flags)
            self.tsn += 1

    def receive(self, seconds):
        """The next message and its stream. Raises TimeoutError."""
        deadline = time.monotonic() + seconds
        while not self.messages:
            for kind, flags, value in self.chunks(deadline):
                assert kind != ABORT, "the association was aborted"
                if kind == HEARTBEAT:
                    self.chunk(HEARTBEAT_ACK, value)
                elif kind == DATA:
                    self.on_data(flags, value)
        return self.messages.popleft()

    def on_data(self, flags, value):
        tsn, stream, _, ppid = struct.unpack_from("!IHHI", value)
        assert ppid == 18 and stream < self.streams
        if tsn == (self.received + 1) % 2**32:
            self.received, self.partial = tsn, self.partial + value[12:]
            if flags & LAST:
                self.messages.append((self.partial, stream))
                self.partial = b""
        self.chunk(SACK, struct.pack("!IIHH", self.received, WINDOW, 0, 0))

    def abort(self):
        self.chunk(ABORT, b"")
        self.socket.close()
