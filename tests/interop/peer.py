"""Python websockets as a client of `keelws echo`, or as a server for `keelws connect`."""

import asyncio
import os
import sys

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed


async def client(url):
    async with connect(url, subprotocols=["other", "chat.v1"], max_size=None, proxy=None) as socket:
        assert socket.subprotocol == "chat.v1"
        assert "permessage-deflate" in socket.response.headers["Sec-WebSocket-Extensions"]
        for message in ["", "hello", "é世🌍" * 100_000, os.urandom(1 << 20), b""] * 2:
            await socket.send(message)
            assert await socket.recv() == message
        await socket.send(["in ", "three ", "pieces"])
        assert await socket.recv() == "in three pieces"
        await (await socket.ping(b"anyone?"))
        await socket.close(4001, "bye")
        assert (socket.close_code, socket.close_reason) == (4001, "bye")
    async with connect(url, proxy=None) as socket:
        await socket.send(bytes(3 << 20))
        await socket.wait_closed()
        assert socket.close_code == 1009
    print("ok")


async def echo(socket):
    try:
        await socket.send(f"{socket.subprotocol} {socket.protocol.extensions[0].name}")
        await (await socket.ping())
        async for message in socket:
            if message == "close":
                await socket.close(4002, "as asked")
            await socket.send(message)
    except ConnectionClosed:
        pass


async def server():
    async with serve(echo, "127.0.0.1", 0, subprotocols=["chat.v1"]) as running:
        print(f"ws://127.0.0.1:{running.sockets[0].getsockname()[1]}/", flush=True)
        await asyncio.sleep(120)


asyncio.run(client(sys.argv[2]) if sys.argv[1] == "client" else server())
