#!/usr/bin/env python3
"""client.py URL TEXT: sends TEXT through the C library, and prints the first message back."""

import ctypes
import os
import socket
import sys
import time
from ctypes import POINTER, byref, c_char_p, c_size_t, c_uint16, c_uint32, c_uint64, c_void_p
from urllib.parse import urlsplit

# From keelws.h, where numbers never change.
OK, TEXT, OPT_COMPRESSION, TRANSPORT_DROP = 0, 1, 12, 3
EVENT_OPEN, EVENT_MESSAGE, EVENT_CLOSED = 2, 3, 7


class Span(ctypes.Structure):
    """keelws_input and keelws_slice."""

    _fields_ = (("data", c_void_p), ("len", c_size_t))


class Event(ctypes.Structure):
    """The start of keelws_event, which is all that this program reads."""

    _fields_ = (("kind", c_uint32), ("type", c_uint32), ("data", c_void_p), ("len", c_size_t))


library = ctypes.CDLL("libkeelws.so.0")
library.keelws_result_message.restype = c_char_p


def call(name: str, *arguments: object) -> int:
    result: int = getattr(library, f"keelws_{name}")(*arguments)
    if result < 0:
        sys.exit(f"keelws_{name}: {library.keelws_result_message(result).decode()}")
    return result


def span(data: bytes) -> tuple[bytes, c_size_t]:
    return data, c_size_t(len(data))


def now() -> c_uint64:
    return c_uint64(time.monotonic_ns() // 1_000_000)


def write(conn: c_void_p, sock: socket.socket) -> None:
    front, count = Span(), c_size_t()
    sock.settimeout(60)
    while call("conn_output", conn, byref(front), c_size_t(1), byref(count)) == OK and count.value:
        sent = sock.send(ctypes.string_at(front.data, front.len))
        call("conn_wrote", conn, c_size_t(sent), now())


def read(conn: c_void_p, sock: socket.socket, buffer: "ctypes.Array[ctypes.c_char]") -> Span:
    deadline, length = c_uint64(), 0
    call("conn_deadline", conn, byref(deadline))
    sock.settimeout(min(max(deadline.value - now().value, 1), 60_000) / 1000)
    try:
        if (length := sock.recv_into(buffer)) == 0:
            call("conn_receive_eof", conn)
    except TimeoutError:
        call("conn_tick", conn, now())
    return Span(ctypes.addressof(buffer), length)


def converse(conn: c_void_p, sock: socket.socket, text: bytes) -> bytes:
    buffer, event, step = ctypes.create_string_buffer(65_536), POINTER(Event)(), c_uint32()
    reply = None
    while True:
        try:
            write(conn, sock)
            call("conn_transport", conn, byref(step))
            if step.value == TRANSPORT_DROP and reply is not None:
                return reply
            rest = read(conn, sock, buffer)
        except OSError:
            if reply is None:
                raise
            return reply  # Only the goodbye failed.
        while call("conn_receive", conn, byref(rest), now(), byref(event)) == OK:
            kind, data = event[0].kind, ctypes.string_at(event[0].data, event[0].len)
            if kind == EVENT_OPEN:
                call("conn_send", conn, c_uint32(TEXT), *span(text))
            elif kind == EVENT_MESSAGE and reply is None:
                reply = data
                call("conn_close", conn, c_uint16(1000), *span(b""), now())
            elif kind == EVENT_CLOSED and reply is None:
                sys.exit(f"closed with no reply: {data.decode()!r}")


def main(url: str, text: str) -> None:
    config, conn = c_void_p(), c_void_p()
    call("config_new", byref(config))
    call("config_set", config, c_uint32(OPT_COMPRESSION), c_uint64(1))
    call("conn_new_client", config, *span(os.fsencode(url)), None, c_size_t(0), now(), byref(conn))
    library.keelws_config_free(config)
    try:
        address = urlsplit(url)
        if address.scheme != "ws":
            sys.exit("this client has no TLS")
        with socket.create_connection((address.hostname, address.port or 80), 10) as sock:
            print(converse(conn, sock, os.fsencode(text)).decode(errors="replace"))
    except OSError as error:
        sys.exit(f"{url}: {error}")
    finally:
        library.keelws_conn_free(conn)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
