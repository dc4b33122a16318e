// wslay through its event API, which is the one that checks what keelws checks: framing rules,
// masking, the size limit and UTF-8. Its writes go straight to the socket and are not charged for
// being two a message.
#include "bench.h"
#include <wslay/wslay.h>

static ssize_t on_read(wslay_event_context_ptr context, uint8_t *buffer, size_t capacity, int flags,
                       void *unused) {
    (void)flags, (void)unused;
    size_t len = socket_read(buffer, capacity);
    if (len == 0) {
        wslay_event_set_error(context, WSLAY_ERR_WOULDBLOCK);
        return -1;
    }
    return (ssize_t)len;
}

static ssize_t on_write(wslay_event_context_ptr context, const uint8_t *data, size_t len, int flags,
                        void *unused) {
    (void)context, (void)flags, (void)unused;
    socket_write(data, len);
    return (ssize_t)len;
}

// Sending at once lets the allocator reuse its blocks, which is faster than queueing a batch.
static void on_message(wslay_event_context_ptr context,
                       const struct wslay_event_on_msg_recv_arg *received, void *unused) {
    (void)unused;
    struct wslay_event_msg echo = {received->opcode, received->msg, received->msg_length};
    if (wslay_event_queue_msg(context, &echo) != 0 || wslay_event_send(context) != 0) {
        require(0, "wslay sends");
    }
}

static void *start(void) {
    struct wslay_event_callbacks callbacks = {
        .recv_callback = on_read, .send_callback = on_write, .on_msg_recv_callback = on_message};
    wslay_event_context_ptr context;
    require(wslay_event_context_server_init(&context, &callbacks, NULL) == 0, "wslay starts");
    wslay_event_config_set_max_recv_msg_length(context, 16 << 20);
    return context;
}

static void serve(void *context) {
    require(wslay_event_recv(context) == 0, "wslay receives");
}

static void stop(void *context) {
    wslay_event_context_free(context);
}

const struct contestant with_wslay = {"wslay", start, serve, stop};
