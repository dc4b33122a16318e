// Echoes in memory. The contestants take turns in short rounds, and each figure is the median of
// the rounds. `bench --check` only checks that all three echo correctly.
#define _POSIX_C_SOURCE 200809L
#include "bench.h"
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { ROUNDS = 101, CONTESTANTS = 3, BATCH = 16 << 10, MOST = (1 << 20) + 64 };

static uint8_t incoming[MOST], outgoing[MOST], expected[MOST], payload[MOST];
static size_t arrived, taken, written;

size_t socket_read(uint8_t *buffer, size_t capacity) {
    size_t len = arrived - taken < capacity ? arrived - taken : capacity;
    memcpy(buffer, incoming + taken, len);
    taken += len;
    return len;
}

void socket_write(const uint8_t *data, size_t len) {
    require(len <= MOST - written, "the echo is no longer than the input");
    memcpy(outgoing + written, data, len);
    written += len;
}

void require(int condition, const char *what) {
    if (!condition) {
        fprintf(stderr, "not true: %s\n", what);
        exit(1);
    }
}

// Writes a frame with the first `len` bytes of `payload`, and returns its size.
static size_t frame(uint8_t *out, int text, size_t len, int masked) {
    static const uint8_t key[] = {0x37, 0xfa, 0x21, 0x3d};
    size_t at = 0, width = len < 126 ? 0 : len < 65536 ? 2 : 8;
    out[at++] = text ? 0x81 : 0x82;
    out[at++] = (uint8_t)((masked ? 0x80u : 0) | (width == 0 ? len : width == 2 ? 126 : 127));
    while (width-- > 0) {
        out[at++] = (uint8_t)((uint64_t)len >> (8 * width));
    }
    for (size_t i = 0; masked && i < sizeof key; i++) {
        out[at++] = key[i];
    }
    for (size_t i = 0; i < len; i++) {
        out[at++] = payload[i] ^ (masked ? key[i % 4] : 0);
    }
    return at;
}

// CPU time, so that a round is not charged for other programs.
static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

static double time_of(const struct contestant *contestant, void *state, size_t repeats) {
    double start = seconds();
    for (size_t i = 0; i < repeats; i++) {
        taken = written = 0;
        contestant->serve(state);
    }
    return (seconds() - start) / (double)repeats;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double median(double *values) {
    qsort(values, ROUNDS, sizeof *values, ascending);
    return values[ROUNDS / 2];
}

// `unit` is the text to repeat, or NULL for binary. With `alone`, each read has one message.
static void race(const char *kind, const char *unit, size_t len, int alone, int timed) {
    const struct contestant *all[CONTESTANTS] = {&from_c, &from_rust, &with_wslay};
    size_t step = unit ? strlen(unit) : 1, count = 0, echoed = 0;
    for (size_t i = 0; i < len; i++) {
        payload[i] = (uint8_t)(!unit ? rand() : i < len / step * step ? unit[i % step] : '.');
    }
    arrived = 0;
    do {
        arrived += frame(incoming + arrived, unit != NULL, len, 1);
        echoed += frame(expected + echoed, unit != NULL, len, 0);
        count++;
    } while (!alone && arrived + arrived / count <= BATCH);

    void *states[CONTESTANTS];
    size_t repeats[CONTESTANTS];
    for (int who = 0; who < CONTESTANTS; who++) {
        states[who] = all[who]->start();
        memset(outgoing, 0, echoed);
        time_of(all[who], states[who], 2);
        require(written == echoed && memcmp(outgoing, expected, echoed) == 0, all[who]->name);
        repeats[who] = 1 + (size_t)(1e-3 / time_of(all[who], states[who], 10));
    }
    if (timed) {
        double ns[CONTESTANTS][ROUNDS], lead[ROUNDS], cost[ROUNDS];
        for (int round = 0; round < ROUNDS; round++) {
            for (int turn = 0; turn < CONTESTANTS; turn++) {
                int who = (round + turn) % CONTESTANTS;
                ns[who][round] = time_of(all[who], states[who], repeats[who]) * 1e9 / (double)count;
            }
            lead[round] = ns[2][round] / ns[0][round];
            cost[round] = ns[0][round] / ns[1][round];
        }
        printf("%-7s %8zu %7zu %10.1f %10.1f %10.1f %8.1f %7.2f\n", kind, len, count, median(ns[0]),
               median(ns[1]), median(ns[2]), median(lead), median(cost));
    }
    for (int who = 0; who < CONTESTANTS; who++) {
        all[who]->stop(states[who]);
    }
}

int main(int argc, char **argv) {
    static const size_t sizes[] = {16, 128, 1024, 16 << 10, 1 << 20};
    int timed = argc < 2;
    require(timed || strcmp(argv[1], "--check") == 0, "the only option is --check");
    // wslay allocates for each message. Without this, a large one would cost it page faults.
    mallopt(M_MMAP_THRESHOLD, 16 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
    if (timed) {
        puts("kind       bytes  a read      C, ns   Rust, ns  wslay, ns  wslay/C  C/Rust");
    }
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        race("binary", NULL, sizes[i], 0, timed);
        race("ascii", "plain text, ", sizes[i], 0, timed);
        race("utf8", "é世🌍abc", sizes[i], 0, timed);
    }
    race("binary", NULL, 16, 1, timed);
    race("binary", NULL, 128, 1, timed);
    return 0;
}
