// Drives an example's own page in headless Chromium: browser.cjs EXAMPLE URL PROFILE_FOLDER.
const assert = require("node:assert/strict");
const { spawn } = require("node:child_process");
const { on } = require("node:events");
const fs = require("node:fs");

const [example, url, profile] = process.argv.slice(2);
const flags = [
  "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
  "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  "--remote-debugging-pipe", `--user-data-dir=${profile}`,
  ...(process.getuid() === 0 ? ["--no-sandbox"] : []),
];
const stdio = ["ignore", "ignore", "ignore", "pipe", "pipe"];
const browser = spawn(process.env.CHROMIUM ?? "chromium", flags, { stdio });
process.on("exit", () => browser.kill("SIGKILL"));
setTimeout(() => assert.fail("timed out"), 28000).unref();

// The DevTools protocol, as JSON separated by NUL bytes.
let unread = "";
let lastId = 0;
browser.stdio[4].setEncoding("utf8").on("data", (text) => {
  const messages = (unread + text).split("\0");
  unread = messages.pop();
  messages.forEach((message) => browser.emit("reply", JSON.parse(message)));
});

async function call(method, params, sessionId) {
  const id = ++lastId;
  const replies = on(browser, "reply");
  browser.stdio[3].write(`${JSON.stringify({ id, method, params, sessionId })}\0`);
  for await (const [reply] of replies) if (reply.id === id) return reply.result;
}

async function open(name) {
  const { targetId } = await call("Target.createTarget", { url: `${url}?room=r&name=${name}` });
  const { sessionId } = await call("Target.attachToTarget", { targetId, flatten: true });
  const run = async (expression) =>
    (await call("Runtime.evaluate", { expression, returnByValue: true }, sessionId))?.result.value;
  const until = async (expression) => {
    while ((await run(expression)) !== true) await new Promise((done) => setTimeout(done, 20));
  };
  await until("socket.readyState === 1");
  return { run, until };
}

async function chat() {
  const [ann, bob] = [await open("Ann"), await open("Bob")];
  assert.equal(await ann.run("socket.protocol"), "chat.v1");
  assert.match(await ann.run("socket.extensions"), /^permessage-deflate/);

  const lines = ["<b>not bold</b>", "é世🌍 ".repeat(500), "é世🌍 ".repeat(500)];
  for (const line of lines) {
    await ann.run(`find("#text").value = ${JSON.stringify(line)}; find("form").requestSubmit()`);
  }
  await bob.until("find('#lines').children.length === 3");
  const shown = await bob.run("[...find('#lines').children].map((line) => line.textContent)");
  assert.deepEqual(shown, lines.map((line) => `Ann: ${line}`));
  assert.equal(await bob.run("find('#lines b') === null"), true);

  // The test restarts the server when it sees this file, and then removes it.
  fs.writeFileSync(`${profile}/restart`, "");
  while (fs.existsSync(`${profile}/restart`)) await new Promise((done) => setTimeout(done, 20));
  await ann.run(`find("#text").value = ${JSON.stringify(lines[1])}; find("form").requestSubmit()`);
  await bob.until("find('#lines').children.length === 4");
  assert.equal(await bob.run("find('#lines').lastChild.textContent"), `Ann: ${lines[1]}`);

  for (const [page, action, status] of [
    [bob, "find('#leave').click()", "closed: 4000 goodbye"],
    [ann, "socket.close(4001, 'bye')", "closed: 4001 bye"],
    [await open("Cy"), "socket.send('x'.repeat(70000))", "closed: 1009 message over the size limit"],
  ]) {
    await page.run(action);
    await page.until("find('#status').textContent.startsWith('closed')");
    assert.equal(await page.run("find('#status').textContent"), status);
  }
}

async function axumRooms() {
  const [ann, bob] = [await open("Ann"), await open("Bob")];
  assert.match(await ann.run("socket.extensions"), /^permessage-deflate/);
  const lines = ["<b>not bold</b>", "é世🌍 ".repeat(500)];
  for (const line of lines) {
    await ann.run(`find("#text").value = ${JSON.stringify(line)}; find("form").requestSubmit()`);
  }
  await bob.until("find('#lines').children.length === 2");
  for (const page of [ann, bob]) {
    assert.deepEqual(await page.run("[...find('#lines').children].map((it) => it.textContent)"), lines);
  }
  await ann.run("socket.close(4001, 'bye')");
  await ann.until("find('#status').textContent === 'closed: 4001 bye'");
}

async function main() {
  await { chat, axum_rooms: axumRooms }[example]();
  await call("Browser.close");
  console.log("ok");
}

main();
