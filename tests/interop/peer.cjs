// Node ws as a client of `keelws echo`, or as a server for `keelws connect`.
const assert = require("node:assert/strict");
const { randomBytes } = require("node:crypto");
const { once } = require("node:events");
const { WebSocket, WebSocketServer } = require("ws");

async function client(url) {
  const socket = new WebSocket(url, ["other", "chat.v1"]);
  await once(socket, "open");
  assert.deepEqual([socket.protocol, socket.extensions], ["chat.v1", "permessage-deflate"]);
  const messages = ["", "hello", "é世🌍".repeat(100000), randomBytes(1 << 20), Buffer.alloc(0)];
  for (const message of [...messages, ...messages]) {
    socket.send(message);
    const [data, isBinary] = await once(socket, "message");
    assert.deepEqual(isBinary ? data : data.toString(), message);
  }
  socket.send("in two ", { fin: false });
  socket.ping("anyone?");
  assert.equal(String(await once(socket, "pong")), "anyone?");
  socket.send("pieces");
  assert.equal(String((await once(socket, "message"))[0]), "in two pieces");
  socket.close(4001, "bye");
  assert.equal(String(await once(socket, "close")), "4001,bye");

  const greedy = new WebSocket(url);
  await once(greedy, "open");
  greedy.send(Buffer.alloc(3 << 20));
  assert.equal((await once(greedy, "close"))[0], 1009);
  console.log("ok");
}

function server() {
  const handleProtocols = (offers) => offers.has("chat.v1") && "chat.v1";
  const options = { host: "127.0.0.1", port: 0, perMessageDeflate: true, handleProtocols };
  const listener = new WebSocketServer(options, () => {
    console.log(`ws://127.0.0.1:${listener.address().port}/`);
  });
  listener.on("connection", (socket) => {
    socket.send(`${socket.protocol} ${socket.extensions}`);
    socket.on("message", (data, binary) => {
      if (String(data) === "close") socket.close(4002, "as asked");
      else socket.send(data, { binary });
    });
  });
  setTimeout(() => process.exit(1), 120000);
}

if (process.argv[2] === "client") client(process.argv[3]);
else server();
