// keelws: a WebSocket engine (RFC 6455, RFC 7692) that does no I/O. MIT or Apache-2.0.
//
// You own the sockets, the read buffer and the clock. For each connection:
//
//   1. Pass what you read to keelws_conn_receive, and act on each event.
//   2. Write what keelws_conn_output gives, and report it with keelws_conn_wrote.
//   3. Do what keelws_conn_transport says.
//   4. Sleep until the socket is ready, or until keelws_conn_deadline and then keelws_conn_tick.
//
// Pointers. Each is NULL, or valid for its type and length. NULL is KEELWS_ERR_NULL, except as data
// of length 0. Data and text are a pointer and a length, with no zero at the end. What a call
// gives back through a pointer is stored only on KEELWS_OK, unless its comment says otherwise.
//
// Time. `now` is in milliseconds on a monotonic clock, from any origin, and below 2^63.
//
// Threads. No object is tied to a thread, and the library starts none. While an "exclusive" call
// runs, no other call may use its object. "Shared" calls may use one object from many threads at
// once. An event counts as a part of its connection.
//
// Failure. No Rust panic reaches the caller. Running out of memory aborts the process.
//
// Compatibility. Later releases with this soname keep every function, number and field. They may
// add functions, enum values, and fields at the end of keelws_event. The other structs are plain
// pairs of a pointer and a length, and never change.

#ifndef KEELWS_H
#define KEELWS_H

// cbindgen makes this file from capi/src: run `make -C capi header` instead of editing it.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// As a time, one that never comes. As a timeout, none.
#define KEELWS_NEVER 18446744073709551615ull

// What a call did. Errors are negative, and change nothing unless their comment says so.
enum keelws_result
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // It was done.
    KEELWS_OK = 0,
    // There is no further event, or no such header. This is not an error.
    KEELWS_NONE = 1,
    // A fault in the library. If the call was to change a connection, that is aborted.
    KEELWS_ERR_INTERNAL = -1,
    // A pointer is NULL.
    KEELWS_ERR_NULL = -2,
    // A number is not a value of its enum, or is out of range.
    KEELWS_ERR_RANGE = -3,
    // Text is not UTF-8.
    KEELWS_ERR_UTF8 = -4,
    // The buffer is too small. The size that is needed was stored.
    KEELWS_ERR_BUFFER = -5,
    // The URL is not a ws:// or wss:// URL.
    KEELWS_ERR_URL = -6,
    // A header's name is not a token, or its value holds a control character.
    KEELWS_ERR_HEADER = -7,
    // The header is one that the handshake sets itself.
    KEELWS_ERR_RESERVED_HEADER = -8,
    // A subprotocol's name is not a token.
    KEELWS_ERR_PROTOCOL = -9,
    // The extensions are not ones that the library can run.
    KEELWS_ERR_EXTENSION = -10,
    // An origin is not of the form scheme://host or scheme://host:port.
    KEELWS_ERR_ORIGIN = -11,
    // No request is waiting for an answer.
    KEELWS_ERR_NO_REQUEST = -12,
    // The request's origin or subprotocols do not suit. It was refused, and the connection ends.
    KEELWS_ERR_REFUSED = -13,
    // The connection is not open yet, or is closing or closed.
    KEELWS_ERR_NOT_OPEN = -14,
    // The message is over the size limit. If it was to be sent, the connection ends with 1009.
    KEELWS_ERR_TOO_BIG = -15,
    // Too much is unsent. See KEELWS_OPT_CLOSE_WHEN_FULL.
    KEELWS_ERR_QUEUE_FULL = -16,
    // A message that is being sent in chunks must end first, and keeps its type.
    KEELWS_ERR_MID_MESSAGE = -17,
    // A ping can carry at most 125 bytes.
    KEELWS_ERR_PING_TOO_LONG = -18,
    // A Close frame may not carry this code.
    KEELWS_ERR_CLOSE_CODE = -19,
    // The handshake, or a compressed message from the peer, is unfinished. Try again later.
    KEELWS_ERR_NOT_NOW = -20,
    // Output is waiting, and would be lost.
    KEELWS_ERR_UNSENT = -21,
    // The bytes are cut short, changed, or not a saved connection.
    KEELWS_ERR_DAMAGED = -22,
    // A later release saved the connection, in a format that this one cannot read.
    KEELWS_ERR_VERSION = -23,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum keelws_result keelws_result;
#else
typedef int32_t keelws_result;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// What happened. Ignore a kind that you do not know.
enum keelws_event_kind
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : uint32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // A server got a well-formed upgrade request. `data` is its path and query, not decoded, and
    // it has `headers`. Call keelws_conn_accept or keelws_conn_refuse, now or later.
    KEELWS_EVENT_REQUEST = 1,
    // A client's request was accepted, by a response with `status` and `headers`.
    KEELWS_EVENT_OPEN = 2,
    // A whole message: `type` and `data`.
    KEELWS_EVENT_MESSAGE = 3,
    // A piece of a message, after keelws_conn_set_streaming: `type`, `data`, `first` and `last`.
    // Text is cut only between characters.
    KEELWS_EVENT_CHUNK = 4,
    // A ping with `data`. The library answers it.
    KEELWS_EVENT_PING = 5,
    // A pong with `data`.
    KEELWS_EVENT_PONG = 6,
    // The last event of every connection: `cause`, `code`, and the reason as UTF-8 in `data`. If a
    // client's handshake failed on a response, the event has its `status` and `headers`.
    // Go on until keelws_conn_transport says to drop the transport.
    KEELWS_EVENT_CLOSED = 7,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum keelws_event_kind keelws_event_kind;
#else
typedef uint32_t keelws_event_kind;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// The type of a message.
enum keelws_type
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : uint32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // UTF-8.
    KEELWS_TEXT = 1,
    // Any bytes.
    KEELWS_BINARY = 2,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum keelws_type keelws_type;
#else
typedef uint32_t keelws_type;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// Why a connection ended. Treat a cause that you do not know as KEELWS_CAUSE_OTHER.
enum keelws_cause
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : uint32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // None of those below.
    KEELWS_CAUSE_OTHER = 0,
    // The peer began the closing handshake, and we answered.
    KEELWS_CAUSE_PEER = 1,
    // We began the closing handshake, and the peer answered.
    KEELWS_CAUSE_LOCAL = 2,
    // The opening handshake failed or was refused.
    KEELWS_CAUSE_HANDSHAKE = 3,
    // The peer broke a rule or a limit.
    KEELWS_CAUSE_VIOLATION = 4,
    // The peer was silent for too long.
    KEELWS_CAUSE_IDLE = 5,
    // The peer read too slowly, and the send queue filled.
    KEELWS_CAUSE_QUEUE_FULL = 6,
    // We tried to send a message over the size limit.
    KEELWS_CAUSE_SENT_TOO_BIG = 7,
    // keelws_conn_fail was called.
    KEELWS_CAUSE_FAILED = 8,
    // The peer did not answer our Close in time.
    KEELWS_CAUSE_CLOSE_TIMEOUT = 9,
    // The transport ended or broke before a Close came.
    KEELWS_CAUSE_LOST = 10,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum keelws_cause keelws_cause;
#else
typedef uint32_t keelws_cause;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// What to do with the transport.
enum keelws_transport
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : uint32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // Go on reading and writing.
    KEELWS_TRANSPORT_KEEP = 1,
    // Shut down the sending side, if that is not done yet, and go on reading.
    KEELWS_TRANSPORT_HALF_CLOSE = 2,
    // Close it and free the connection. No event is left.
    KEELWS_TRANSPORT_DROP = 3,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum keelws_transport keelws_transport;
#else
typedef uint32_t keelws_transport;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// A number that keelws_config_set can change. A switch is 0 or 1. A timeout is at least 1
// millisecond, or KEELWS_NEVER.
enum keelws_option
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : uint32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // The largest message in bytes, in either direction and after inflation. Beyond it the
    // connection ends with 1009. Default: 16 MiB.
    KEELWS_OPT_MAX_MESSAGE = 1,
    // How many unsent bytes may already be waiting when a message is sent. Default: 16 MiB.
    KEELWS_OPT_MAX_SEND_QUEUE = 2,
    // Whether KEELWS_ERR_QUEUE_FULL also ends the connection, with 1013. Default: 1.
    KEELWS_OPT_CLOSE_WHEN_FULL = 3,
    // The silence after which the peer is pinged. Default: 20 s.
    KEELWS_OPT_HEARTBEAT_MS = 4,
    // How long a peer may neither send nor drain a backlog before it is closed with 1001.
    // Default: 60 s.
    KEELWS_OPT_IDLE_TIMEOUT_MS = 5,
    // How long closing may take, the last write included. Default: 5 s.
    KEELWS_OPT_CLOSE_TIMEOUT_MS = 6,
    // How long the whole opening handshake may take. Default: 10 s.
    KEELWS_OPT_HANDSHAKE_TIMEOUT_MS = 7,
    // The largest HTTP head in bytes. Default: 32 KiB.
    KEELWS_OPT_MAX_HANDSHAKE = 8,
    // The most header lines in an HTTP head. Default: 128.
    KEELWS_OPT_MAX_HEADERS = 9,
    // Whether a browser may connect from any page, which is safe only if cookies and the client's
    // address grant nothing. Default: 0; see keelws_config_add_origin.
    KEELWS_OPT_ANY_ORIGIN = 10,
    // Whether the handshake fails if no subprotocol is agreed. Default: 0.
    KEELWS_OPT_PROTOCOL_REQUIRED = 11,
    // Whether permessage-deflate is offered or accepted. Default: 0.
    KEELWS_OPT_COMPRESSION = 12,
    // Compresses with zlib at this level, from 1 to 9. By default the library picks the encoder.
    KEELWS_OPT_COMPRESSION_LEVEL = 13,
    // Messages of fewer bytes are not compressed. Default: 128.
    KEELWS_OPT_COMPRESSION_THRESHOLD = 14,
    // Whether our messages may refer to earlier ones, which costs each connection a few hundred
    // kilobytes. Default: 0.
    KEELWS_OPT_CONTEXT_TAKEOVER = 15,
    // Whether the peer's may, which costs each connection up to 32 KiB. Default: 1.
    KEELWS_OPT_PEER_CONTEXT_TAKEOVER = 16,
    // Our compression window as a power of two, from 9 to 15. Default: 15.
    KEELWS_OPT_WINDOW_BITS = 17,
    // The window that the peer is asked to keep to, from 8 to 15. Default: 15.
    KEELWS_OPT_PEER_WINDOW_BITS = 18,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum keelws_option keelws_option;
#else
typedef uint32_t keelws_option;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// Which end of a connection this is.
enum keelws_role
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : uint32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    KEELWS_SERVER = 1,
    KEELWS_CLIENT = 2,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum keelws_role keelws_role;
#else
typedef uint32_t keelws_role;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// Limits, timers and what to negotiate.
typedef struct keelws_config keelws_config;

// One end of a WebSocket connection, with the output that it has not written yet.
typedef struct keelws_conn keelws_conn;

// A message that is framed once, and compressed once for each window size, for many connections.
typedef struct keelws_prepared keelws_prepared;

// One line of an HTTP head. The value is bytes, which need not be UTF-8.
typedef struct keelws_header {
    const char *name;
    size_t name_len;
    const char *value;
    size_t value_len;
} keelws_header;

// Something that happened. Its kind names the fields that have a meaning. Only the library makes
// one, and a later release may add fields at the end.
typedef struct keelws_event {
    keelws_event_kind kind;
    keelws_type type;
    // `len` bytes, with no zero at the end. Never NULL.
    const uint8_t *data;
    size_t len;
    // `header_count` headers, in the order in which they came.
    const struct keelws_header *headers;
    size_t header_count;
    keelws_cause cause;
    // The close code: 1005 if the peer's Close had none, and 1006 if there was no Close.
    uint16_t code;
    // The HTTP status, or 0.
    uint16_t status;
    // Whether the message starts with this chunk.
    bool first;
    // Whether the message ends with it.
    bool last;
} keelws_event;

// The bytes that you have read and the library has not taken yet.
typedef struct keelws_input {
    uint8_t *data;
    size_t len;
} keelws_input;

// A run of bytes to write.
typedef struct keelws_slice {
    const uint8_t *data;
    size_t len;
} keelws_slice;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The library's version, such as "0.1.0".
//
// Ownership: the string is static, and ends in a zero. Threads: any.
const char *keelws_version(void);

// Frees those of this thread's spare buffers that went unused since the previous call, and says
// whether any are left. A thread keeps at most 16 MiB of them, until it ends. To get that back in
// quiet times, call this about once a second until it returns false.
//
// Ownership: no event or output is affected. Threads: any; it acts on the caller's.
bool keelws_trim_pool(void);

// A sentence for a keelws_result, or "unknown result" for any other number.
//
// Ownership: the string is static, and ends in a zero. Threads: any.
const char *keelws_result_message(int32_t result);

// Makes settings with every default.
//
// Ownership: `*config` is yours, until keelws_config_free. Threads: any.
keelws_result keelws_config_new(struct keelws_config **config);

// Frees settings. NULL is ignored.
//
// Ownership: connections that were made with them are not affected. Threads: exclusive.
void keelws_config_free(struct keelws_config *config);

// Sets one keelws_option, for the connections that are made from now on.
//
// Ownership: nothing is kept. Threads: exclusive.
keelws_result keelws_config_set(struct keelws_config *config, uint32_t option, uint64_t value);

// Adds a subprotocol that a client offers, best first, or that a server speaks. A server picks
// the first of the client's that it speaks.
//
// Ownership: `name` is copied. Threads: exclusive.
keelws_result keelws_config_add_protocol(struct keelws_config *config,
                                         const char *name,
                                         size_t name_len);

// Adds an origin, such as "https://example.com", from whose pages a browser may connect. Until
// the first is added, only pages on the request's own host may; after that, only those added. A
// request with no Origin header is always allowed.
//
// Ownership: `origin` is copied. Threads: exclusive.
keelws_result keelws_config_add_origin(struct keelws_config *config,
                                       const char *origin,
                                       size_t origin_len);

// Frees a connection in any state, and sends nothing. NULL is ignored.
//
// Ownership: its event and its output go with it. Threads: exclusive.
void keelws_conn_free(struct keelws_conn *conn);

// Gives the subprotocol that was agreed, or NULL and 0.
//
// Ownership: `*name` is lent until the connection is freed. Threads: shared.
keelws_result keelws_conn_protocol(const struct keelws_conn *conn,
                                   const char **name,
                                   size_t *name_len);

// Says whether permessage-deflate was agreed.
//
// Ownership: nothing is kept. Threads: shared.
keelws_result keelws_conn_is_compressed(const struct keelws_conn *conn, bool *compressed);

// Finds the first of an event's headers that has this name, in any case. Returns KEELWS_NONE if
// there is none.
//
// Ownership: `*value` is lent for as long as the event. Threads: shared.
keelws_result keelws_event_header(const struct keelws_event *event,
                                  const char *name,
                                  size_t name_len,
                                  const char **value,
                                  size_t *value_len);

// Makes the server's end of a transport that was just accepted. Its first event is
// KEELWS_EVENT_REQUEST or KEELWS_EVENT_CLOSED.
//
// Ownership: `*conn` is yours, until keelws_conn_free; it does not need `config` to live on.
// Threads: shared.
keelws_result keelws_conn_new_server(const struct keelws_config *config,
                                     uint64_t now,
                                     struct keelws_conn **conn);

// Makes the client's end of a transport that was just connected, and queues the request for a
// ws:// or wss:// `url`, with any extra `headers`. TLS is the caller's job. Its first event is
// KEELWS_EVENT_OPEN or KEELWS_EVENT_CLOSED.
//
// Ownership: `*conn` is yours, until keelws_conn_free; the rest is copied. Threads: shared.
keelws_result keelws_conn_new_client(const struct keelws_config *config,
                                     const char *url,
                                     size_t url_len,
                                     const struct keelws_header *headers,
                                     size_t header_count,
                                     uint64_t now,
                                     struct keelws_conn **conn);

// Makes a connection that is already open, after another HTTP stack did the handshake. `role` is
// a keelws_role. `protocol` and `extensions` are the Sec-WebSocket-Protocol and
// Sec-WebSocket-Extensions of the server's response, each empty if it had none. Pass any bytes
// that were read past the handshake to keelws_conn_receive.
//
// Ownership: `*conn` is yours, until keelws_conn_free; the rest is copied. Threads: shared.
keelws_result keelws_conn_new_upgraded(const struct keelws_config *config,
                                       uint32_t role,
                                       const char *protocol,
                                       size_t protocol_len,
                                       const char *extensions,
                                       size_t extensions_len,
                                       uint64_t now,
                                       struct keelws_conn **conn);

// Accepts the request, with any extra `headers`. After KEELWS_OK the connection is open.
// `protocol` is one that the client offered, or empty to choose from the settings. The request's
// origin is checked here: see KEELWS_ERR_REFUSED. If you decide later than at the event, call
// keelws_conn_receive afterwards, as messages may be waiting.
//
// Ownership: all is copied. Threads: exclusive.
keelws_result keelws_conn_accept(struct keelws_conn *conn,
                                 const char *protocol,
                                 size_t protocol_len,
                                 const struct keelws_header *headers,
                                 size_t header_count,
                                 uint64_t now);

// Refuses the request with an HTTP response whose `status` is from 200 to 599. The library sets
// Connection and Content-Length itself. KEELWS_EVENT_CLOSED follows.
//
// Ownership: all is copied. Threads: exclusive.
keelws_result keelws_conn_refuse(struct keelws_conn *conn,
                                 uint16_t status,
                                 const struct keelws_header *headers,
                                 size_t header_count,
                                 const void *body,
                                 size_t body_len);

// Takes bytes from the front of `input`, and moves it on, until there is an event. Call it until
// it returns KEELWS_NONE: then all was taken, and the library keeps any unfinished frame. Every
// event comes from here, whichever call caused it; `input` may be empty.
//
// Ownership: the buffer stays yours, but what is taken is changed in place. `*event` and all that
// it points to are lent until the next keelws_conn_receive on this connection. Its data may lie
// in the buffer, so leave that alone for as long as you use the event. Threads: exclusive.
keelws_result keelws_conn_receive(struct keelws_conn *conn,
                                  struct keelws_input *input,
                                  uint64_t now,
                                  const struct keelws_event **event);

// Takes all that is left of `input` without looking at it, for when you stop pulling events and
// want the buffer back. Later calls of keelws_conn_receive go on from there.
//
// Ownership: the bytes are copied. Threads: exclusive.
keelws_result keelws_conn_hold(struct keelws_conn *conn, struct keelws_input *input);

// Says that the peer will send no more bytes. Then call keelws_conn_receive.
//
// Ownership: nothing is kept. Threads: exclusive.
keelws_result keelws_conn_receive_eof(struct keelws_conn *conn);

// Says that the transport is broken. Then call keelws_conn_receive: if the connection had not
// ended, it ends with 1006 and this reason.
//
// Ownership: `reason` is copied. Threads: exclusive.
keelws_result keelws_conn_abort(struct keelws_conn *conn, const char *reason, size_t reason_len);

// With `streaming` not 0, messages arrive as KEELWS_EVENT_CHUNK while their bytes come in. A
// change applies from the next message that begins.
//
// Ownership: nothing is kept. Threads: exclusive.
keelws_result keelws_conn_set_streaming(struct keelws_conn *conn, int streaming);

// Queues a message of a keelws_type, compressed if that was agreed and pays.
//
// Ownership: `data` is copied. Threads: exclusive.
keelws_result keelws_conn_send(struct keelws_conn *conn,
                               uint32_t type,
                               const void *data,
                               size_t len);

// Like keelws_conn_send, but never compresses. Use it for a message that mixes secrets with text
// that others control, whose compressed size would tell about them.
//
// Ownership: `data` is copied. Threads: exclusive.
keelws_result keelws_conn_send_uncompressed(struct keelws_conn *conn,
                                            uint32_t type,
                                            const void *data,
                                            size_t len);

// Queues a piece of a message. Until a piece with `last` not 0, which may be empty, only more
// pieces of that keelws_type, pings and a Close can be sent. Cut text only between characters.
//
// Ownership: `data` is copied. Threads: exclusive.
keelws_result keelws_conn_send_chunk(struct keelws_conn *conn,
                                     uint32_t type,
                                     const void *data,
                                     size_t len,
                                     int last);

// Queues the message or chunk of an event from this or any other connection. Text is not
// validated a second time, so the event's data must be unchanged. Any other kind of event is
// KEELWS_ERR_RANGE.
//
// Ownership: the data is copied, and the event stays valid. Threads: exclusive for `conn`, shared
// for the event.
keelws_result keelws_conn_forward(struct keelws_conn *conn, const struct keelws_event *event);

// Prepares a message of a keelws_type.
//
// Ownership: `data` is copied; `*prepared` is yours, until keelws_prepared_free. Threads: any.
keelws_result keelws_prepared_new(uint32_t type,
                                  const void *data,
                                  size_t len,
                                  struct keelws_prepared **prepared);

// Frees a prepared message. NULL is ignored.
//
// Ownership: connections that have queued it still send it. Threads: exclusive.
void keelws_prepared_free(struct keelws_prepared *prepared);

// Queues a prepared message. Servers share a large frame instead of copying it.
//
// Ownership: `prepared` may be freed at once. Threads: exclusive for `conn`, shared for
// `prepared`.
keelws_result keelws_conn_send_prepared(struct keelws_conn *conn,
                                        const struct keelws_prepared *prepared);

// Queues a ping of up to 125 bytes. The heartbeat needs no help from this.
//
// Ownership: `data` is copied. Threads: exclusive.
keelws_result keelws_conn_ping(struct keelws_conn *conn, const void *data, size_t len);

// Begins the closing handshake. Messages still arrive until the peer's Close does. A reason over
// 123 bytes is cut between characters. Closing again does nothing.
//
// Ownership: `reason` is copied. Threads: exclusive.
keelws_result keelws_conn_close(struct keelws_conn *conn,
                                uint16_t code,
                                const char *reason,
                                size_t reason_len,
                                uint64_t now);

// Like keelws_conn_close, but does not wait for the peer: the next event is KEELWS_EVENT_CLOSED.
//
// Ownership: `reason` is copied. Threads: exclusive.
keelws_result keelws_conn_fail(struct keelws_conn *conn,
                               uint16_t code,
                               const char *reason,
                               size_t reason_len);

// Saves a connection into `buffer`, for this process or another, and stores the size in `*len`.
// With too small a `capacity`, such as 0, it stores only the size and returns KEELWS_ERR_BUFFER.
// No output may be waiting: write it, or take it out with keelws_conn_output and
// keelws_conn_wrote and give it to keelws_conn_new_resumed. The saved bytes hold parts of
// messages in the clear.
//
// Ownership: the buffer stays yours, and the connection is unchanged. Threads: shared.
keelws_result keelws_conn_suspend(const struct keelws_conn *conn,
                                  uint64_t now,
                                  void *buffer,
                                  size_t capacity,
                                  size_t *len);

// Restores a saved connection, with `unsent` as its output. Limits come from `config`, and timers
// go on from where they stood, on the clock of `now`. Call keelws_conn_receive before waiting for
// input, as some may have been held.
//
// Ownership: `*conn` is yours, until keelws_conn_free; the rest is copied. Threads: shared.
keelws_result keelws_conn_new_resumed(const struct keelws_config *config,
                                      const void *saved,
                                      size_t saved_len,
                                      const void *unsent,
                                      size_t unsent_len,
                                      uint64_t now,
                                      struct keelws_conn **conn);

// Stores the front of the output in up to `capacity` slices, at least 1, and their number in
// `*count`, which is 0 if nothing is waiting. Write them in order, then call keelws_conn_wrote.
//
// Ownership: the bytes are lent until the next exclusive call on this connection begins, so copy
// them for a write that completes later. Threads: shared.
keelws_result keelws_conn_output(const struct keelws_conn *conn,
                                 struct keelws_slice *slices,
                                 size_t capacity,
                                 size_t *count);

// Says that a write took `len` bytes of the output. Call it after every attempt, with 0 if the
// transport was full: a backlog that moves shows that the peer is alive. It may add output.
//
// Ownership: the slices of keelws_conn_output are no longer valid. Threads: exclusive.
keelws_result keelws_conn_wrote(struct keelws_conn *conn, size_t len, uint64_t now);

// Gives the number of bytes that wait to be written. For backpressure, stop receiving while it
// is large.
//
// Ownership: nothing is kept. Threads: shared.
keelws_result keelws_conn_unsent(const struct keelws_conn *conn, size_t *len);

// Says what to do with the transport. Ask after writing.
//
// Ownership: the transport is always yours. Threads: shared.
keelws_result keelws_conn_transport(const struct keelws_conn *conn, keelws_transport *step);

// Gives the time at which to call keelws_conn_tick, or KEELWS_NEVER. It is in the past while
// KEELWS_EVENT_CLOSED waits to be received.
//
// Ownership: nothing is kept. Threads: shared.
keelws_result keelws_conn_deadline(const struct keelws_conn *conn, uint64_t *deadline);

// Runs the timer that is due, if any; an early call does nothing. Then call keelws_conn_receive.
//
// Ownership: nothing is kept. Threads: exclusive.
keelws_result keelws_conn_tick(struct keelws_conn *conn, uint64_t now);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* KEELWS_H */
