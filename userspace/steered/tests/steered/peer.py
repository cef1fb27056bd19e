"""Sends one steered message to a port on loopback and checks its echo, from the manual's description alone."""

import os
import socket
import struct
import sys
import time

from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

HEADER = struct.Struct("!4sBxBBQ16sQQ")
PIECE = 1288
KEY = 0x0102030405060708
BODY = bytes(at % 251 for at in range(3000))


def cipher(sender):
    return AESGCM(blake3(sender, key=bytes.fromhex(sys.argv[1])).digest())


sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
sock.settimeout(60)
sock.connect(("127.0.0.1", int(sys.argv[2])))
sock.send(b"not a steered datagram")
me = os.urandom(16)
for index in (2, 0, 0, 1):
    fields = (index, 3, KEY, me, 10 + index, int(time.time() * 1000))
    sealed = cipher(me).encrypt(
        (10 + index).to_bytes(12, "big"),
        BODY[index * PIECE :][:PIECE],
        HEADER.pack(b"HLD\x01", 0, *fields),
    )
    sock.send(HEADER.pack(b"HLD\x01", 1, *fields) + sealed)

pieces = {}
while len(pieces) < 3:
    datagram = sock.recv(2000)
    magic, role, index, count, key, sender, sequence, _ = HEADER.unpack_from(datagram)
    assert (magic, role, count, key) == (b"HLD\x01", 0, 3, KEY)
    pieces[index] = cipher(sender).decrypt(
        sequence.to_bytes(12, "big"), datagram[HEADER.size :], datagram[: HEADER.size]
    )
assert pieces[0] + pieces[1] + pieces[2] == BODY
