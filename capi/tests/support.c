#include "support.h"
#include <stdio.h>
#include <stdlib.h>

keelws_config *config;
struct end server, client;
uint64_t now;

static struct {
    const char *name;
    void (*run)(void);
} tests[64];
static size_t test_count;

void check(bool condition, const char *what, const char *file, int line) {
    if (!condition) {
        fprintf(stderr, "%s:%d: not true: %s\n", file, line, what);
        abort();
    }
}

void check_result(keelws_result expected, keelws_result got, const char *what, const char *file,
                  int line) {
    if (got != expected) {
        fprintf(stderr, "got \"%s\"\n", keelws_result_message(got));
    }
    check(got == expected, what, file, line);
}

void add_test(const char *name, void (*run)(void)) {
    CHECK(test_count < sizeof tests / sizeof *tests);
    tests[test_count].name = name;
    tests[test_count++].run = run;
}

int main(void) {
    for (size_t i = 0; i < test_count; i++) {
        fprintf(stderr, "test %s\n", tests[i].name);
        now = 0;
        OK(keelws_config_new(&config));
        tests[i].run();
        reset();
        keelws_config_free(config);
        config = NULL;
    }
    printf("%zu tests passed\n", test_count);
    return test_count == 0;
}

void reset(void) {
    keelws_conn_free(server.conn);
    keelws_conn_free(client.conn);
    free(server.buffer);
    free(client.buffer);
    server = client = (struct end){0};
}

const keelws_event *request(const keelws_header *headers, size_t count) {
    reset();
    OK(keelws_conn_new_server(config, now, &server.conn));
    OK(keelws_conn_new_client(config, TEXT("ws://h/a?b=c"), headers, count, now, &client.conn));
    carry(&client, &server);
    return expect(&server, KEELWS_EVENT_REQUEST);
}

void open_pair(void) {
    request(NULL, 0);
    OK(keelws_conn_accept(server.conn, NULL, 0, NULL, 0, now));
    carry(&server, &client);
    expect(&client, KEELWS_EVENT_OPEN);
}

static uint8_t *new_input(struct end *end, size_t len) {
    CHECK(end->input.len == 0 && len > 0);
    free(end->buffer);
    end->buffer = malloc(len);
    end->input = (keelws_input){end->buffer, len};
    return end->buffer;
}

void feed(struct end *to, const void *data, size_t len) {
    memcpy(new_input(to, len), data, len);
}

size_t carry(struct end *from, struct end *to) {
    size_t total = unsent(from), at = 0;
    uint8_t *buffer = new_input(to, total);
    while (at < total) {
        keelws_slice slice;
        size_t count;
        OK(keelws_conn_output(from->conn, &slice, 1, &count));
        CHECK(count == 1);
        memcpy(buffer + at, slice.data, slice.len);
        at += slice.len;
        OK(keelws_conn_wrote(from->conn, slice.len, now));
    }
    return total;
}

const keelws_event *expect(struct end *end, keelws_event_kind kind) {
    const keelws_event *event;
    OK(keelws_conn_receive(end->conn, &end->input, now, &event));
    CHECK(event->kind == kind && event->data != NULL);
    return event;
}

void expect_message(struct end *end, keelws_type type, const void *data, size_t len) {
    const keelws_event *event = expect(end, KEELWS_EVENT_MESSAGE);
    CHECK(event->type == type && has_data(event, data, len) && event->header_count == 0);
}

const keelws_event *expect_closed(struct end *end, keelws_cause cause, uint16_t code) {
    const keelws_event *event = expect(end, KEELWS_EVENT_CLOSED);
    CHECK(event->cause == cause && event->code == code);
    return event;
}

void expect_nothing(struct end *end) {
    const keelws_event *event;
    GIVES(KEELWS_NONE, keelws_conn_receive(end->conn, &end->input, now, &event));
    CHECK(end->input.len == 0);
}

bool has_data(const keelws_event *event, const void *data, size_t len) {
    return event->len == len && memcmp(event->data, data, len) == 0;
}

bool has_header(const keelws_event *event, const char *name, const char *value) {
    const char *found;
    size_t len;
    return keelws_event_header(event, name, strlen(name), &found, &len) == KEELWS_OK &&
           len == strlen(value) && memcmp(found, value, len) == 0;
}

size_t unsent(const struct end *end) {
    size_t len;
    OK(keelws_conn_unsent(end->conn, &len));
    return len;
}

uint64_t deadline(const struct end *end) {
    uint64_t time;
    OK(keelws_conn_deadline(end->conn, &time));
    return time;
}

keelws_transport transport(const struct end *end) {
    keelws_transport step;
    OK(keelws_conn_transport(end->conn, &step));
    return step;
}
