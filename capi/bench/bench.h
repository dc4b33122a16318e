// What the contestants share. Each is an open server connection that echoes, on a socket that is
// two calls of memcpy.
#ifndef BENCH_H
#define BENCH_H

#include <stddef.h>
#include <stdint.h>

// Takes up to `capacity` of the bytes that have arrived, and returns how many it took.
size_t socket_read(uint8_t *buffer, size_t capacity);
// Always takes everything.
void socket_write(const uint8_t *data, size_t len);
// Ends the program unless `condition` holds.
void require(int condition, const char *what);

struct contestant {
    const char *name;
    void *(*start)(void);
    // Echoes all that has arrived.
    void (*serve)(void *);
    void (*stop)(void *);
};

extern const struct contestant from_c, from_rust, with_wslay;

#endif
