"""Records what the HSS sends, and shows it to tshark."""

import contextlib
import socket
import subprocess
import threading

DEADLINE_SECONDS = 60
sent_by_hss = []


def read_message(stream):
    """The next message on a buffered stream; empty at its end."""
    start = stream.read(4)
    return start and start + stream.read(int.from_bytes(start[1:]) - 4)


def tap(port):
    """A port that relays one connection to `port`, and records the messages that come back."""
    listener = socket.create_server(("127.0.0.1", 0))

    def forward(client, hss):
        with contextlib.suppress(OSError):
            while data := client.recv(65536):
                hss.sendall(data)
            hss.shutdown(socket.SHUT_WR)

    def relay():
        with listener, listener.accept()[0] as client, socket.create_connection(("127.0.0.1", port)) as hss:
            threading.Thread(target=forward, args=(client, hss), daemon=True).start()
            with hss.makefile("rb") as stream, contextlib.suppress(OSError):
                while message := read_message(stream):
                    sent_by_hss.append(message)
                    client.sendall(message)
                client.shutdown(socket.SHUT_WR)

    threading.Thread(target=relay, daemon=True).start()
    return listener.getsockname()[1]


def dissect(messages, display_filter):
    """The command code and the R bit of each message that passes tshark's filter."""
    dump = "".join(f"000000 {message.hex(' ')}\n" for message in messages).encode()
    text2pcap = ["text2pcap", "-q", "-T", "3868,40000", "-", "-"]
    capture = subprocess.run(text2pcap, input=dump, capture_output=True, check=True).stdout
    fields = ["-T", "fields", "-e", "diameter.cmd.code", "-e", "diameter.flags.request"]
    tshark = ["tshark", "-n", "-r", "-", "-Y", display_filter, *fields]
    lines = subprocess.run(tshark, input=capture, capture_output=True, check=True).stdout
    return [(int(code), flag in (b"1", b"True")) for code, flag in map(bytes.split, lines.splitlines())]
