"""One SCTP association on libusrsctp, a stack that shares no code with the one under test."""

import ctypes
import errno
import socket
import struct
import time

PPID = 70
SCTP, NODELAY, RECEIVE_INFO, SEND_INFO = 132, 0x04, 0x1F, 1

stack = ctypes.CDLL("libusrsctp.so.2", use_errno=True)
stack.usrsctp_socket.restype = ctypes.c_void_p
stack.usrsctp_init(0, None, None)
for setting, value in {
    "blackhole": 2,
    "sendspace": 1 << 20,
    "rto_min_default": 300,
    "rto_initial_default": 300,
}.items():
    getattr(stack, "usrsctp_sysctl_set_sctp_" + setting)(value)


def checked(result, call):
    if result < 0:
        raise OSError(ctypes.get_errno(), f"SCTP {call} failed")
    return result


class Association:
    def __init__(self, address):
        host, port = address.split(":")
        self.socket = ctypes.c_void_p(
            stack.usrsctp_socket(socket.AF_INET, socket.SOCK_STREAM, SCTP, None, None, 0, None)
        )
        for option in (NODELAY, RECEIVE_INFO):
            checked(stack.usrsctp_setsockopt(self.socket, SCTP, option, struct.pack("i", 1), 4), "setsockopt")
        peer = struct.pack("H2s4s8x", socket.AF_INET, int(port).to_bytes(2, "big"), socket.inet_aton(host))
        checked(stack.usrsctp_connect(self.socket, peer, len(peer)), "connect")
        stack.usrsctp_set_non_blocking(self.socket, 1)
        self.buffer = ctypes.create_string_buffer(1 << 16)

    def send(self, data):
        info = struct.pack("HHIII", 0, 0, socket.htonl(PPID), 0, 0)
        while (
            sent := stack.usrsctp_sendv(
                self.socket, data, ctypes.c_size_t(len(data)), None, 0, info, len(info), SEND_INFO, 0
            )
        ) < 0:
            if ctypes.get_errno() != errno.EAGAIN:
                checked(sent, "send")
            time.sleep(0.001)

    def poll(self):
        """The next message, or None. It raises if the association has ended."""
        info, length, kind, flags = ctypes.create_string_buffer(64), ctypes.c_uint(64), ctypes.c_uint(), ctypes.c_int()
        pointers = map(ctypes.byref, (length, kind, flags))
        count = stack.usrsctp_recvv(
            self.socket, self.buffer, ctypes.c_size_t(len(self.buffer)), None, None, info, *pointers
        )
        if count < 0 and ctypes.get_errno() == errno.EAGAIN:
            return None
        assert checked(count, "receive") > 0, "the association was shut down"
        assert flags.value & socket.MSG_EOR
        assert info.raw[8:12] == PPID.to_bytes(4, "big"), "wrong payload protocol id"
        return ctypes.string_at(self.buffer, count)
