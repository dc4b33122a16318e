// Assertions, and two connections joined in memory on a virtual clock.
#ifndef SUPPORT_H
#define SUPPORT_H

#include "keelws.h"
#include <string.h>

#define TEXT(literal) literal, sizeof(literal) - 1
#define CHECK(condition) check((condition), #condition, __FILE__, __LINE__)
#define GIVES(expected, call) check_result((expected), (call), #call, __FILE__, __LINE__)
#define OK(call) GIVES(KEELWS_OK, call)
// Defines a test, and adds it to those that main runs.
#define TEST(name)                                                                                 \
    static void name(void);                                                                        \
    __attribute__((constructor)) static void add_##name(void) { add_test(#name, name); }           \
    static void name(void)

void check(bool condition, const char *what, const char *file, int line);
void check_result(keelws_result expected, keelws_result got, const char *what, const char *file,
                  int line);
void add_test(const char *name, void (*run)(void));

struct end {
    keelws_conn *conn;
    uint8_t *buffer; // Of the exact size, so that the sanitizer sees any access past it.
    keelws_input input;
};

// Each test starts with default settings, no connections, and the clock at 0.
extern keelws_config *config;
extern struct end server, client;
extern uint64_t now;

// Frees both connections.
void reset(void);
// Makes both, and returns the server's request event.
const keelws_event *request(const keelws_header *headers, size_t count);
// Makes both, and opens them.
void open_pair(void);
// Replaces an end's input, which it must have taken.
void feed(struct end *to, const void *data, size_t len);
// Makes all of one end's output the other's input, and returns its size.
size_t carry(struct end *from, struct end *to);
// The next event, which must be of this kind.
const keelws_event *expect(struct end *end, keelws_event_kind kind);
void expect_message(struct end *end, keelws_type type, const void *data, size_t len);
const keelws_event *expect_closed(struct end *end, keelws_cause cause, uint16_t code);
void expect_nothing(struct end *end);

bool has_data(const keelws_event *event, const void *data, size_t len);
bool has_header(const keelws_event *event, const char *name, const char *value);
size_t unsent(const struct end *end);
uint64_t deadline(const struct end *end);
keelws_transport transport(const struct end *end);

#endif
