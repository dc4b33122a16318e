// The two keelws contestants: through the C library, and from Rust (native.rs).
#include "keelws.h"
#include "bench.h"

static uint8_t buffer[64 * 1024];

static void *c_start(void) {
    keelws_config *config = NULL;
    keelws_conn *conn = NULL;
    keelws_config_new(&config);
    keelws_conn_new_upgraded(config, KEELWS_SERVER, NULL, 0, NULL, 0, 0, &conn);
    keelws_config_free(config);
    require(conn != NULL, "keelws starts");
    return conn;
}

static void c_serve(void *conn) {
    size_t len;
    while ((len = socket_read(buffer, sizeof buffer)) > 0) {
        keelws_input input = {buffer, len};
        const keelws_event *event;
        while (keelws_conn_receive(conn, &input, 0, &event) == KEELWS_OK) {
            if (event->kind == KEELWS_EVENT_MESSAGE && keelws_conn_forward(conn, event) != KEELWS_OK) {
                require(0, "keelws sends");
            }
        }
        keelws_slice slice;
        size_t count;
        while (keelws_conn_output(conn, &slice, 1, &count) == KEELWS_OK && count > 0) {
            socket_write(slice.data, slice.len);
            keelws_conn_wrote(conn, slice.len, 0);
        }
    }
}

static void c_stop(void *conn) {
    keelws_conn_free(conn);
}

void *native_new(void);
void native_echo(void *native, uint8_t *data, size_t len, void (*write)(const uint8_t *, size_t));
void native_free(void *native);

static void rust_serve(void *native) {
    size_t len;
    while ((len = socket_read(buffer, sizeof buffer)) > 0) {
        native_echo(native, buffer, len, socket_write);
    }
}

const struct contestant from_c = {"keelws from C", c_start, c_serve, c_stop};
const struct contestant from_rust = {"keelws from Rust", native_new, rust_serve, native_free};
