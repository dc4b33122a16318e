// Chunks from other connections, forwarded to the server's end of the pair.
#include "support.h"

// An unmasked frame, which is what a client receives.
#define FROM(source, frame) forward(source, TEXT(frame))

static keelws_conn *new_source(void) {
    keelws_conn *conn;
    OK(keelws_conn_new_upgraded(config, KEELWS_CLIENT, NULL, 0, NULL, 0, now, &conn));
    OK(keelws_conn_set_streaming(conn, 1));
    return conn;
}

static keelws_result forward(keelws_conn *source, const char *frame, size_t len) {
    uint8_t buffer[16];
    struct end end = {source, NULL, {memcpy(buffer, frame, len), len}};
    return keelws_conn_forward(server.conn, expect(&end, KEELWS_EVENT_CHUNK));
}

static void move_server(void) {
    uint8_t saved[256];
    size_t len;
    OK(keelws_conn_suspend(server.conn, now, saved, sizeof saved, &len));
    keelws_conn_free(server.conn);
    OK(keelws_conn_new_resumed(config, saved, len, NULL, 0, now, &server.conn));
}

TEST(the_messages_of_two_sources_are_never_mixed) {
    keelws_conn *one = new_source(), *two = new_source();
    open_pair();
    OK(FROM(one, "\x01\x01p"));
    GIVES(KEELWS_ERR_MID_MESSAGE, FROM(two, "\x81\x01w"));
    GIVES(KEELWS_ERR_MID_MESSAGE, FROM(two, "\x01\x01x"));
    GIVES(KEELWS_ERR_MID_MESSAGE, FROM(two, "\x00\x01y"));
    OK(FROM(one, "\x80\x01q"));
    GIVES(KEELWS_ERR_MID_MESSAGE, FROM(two, "\x80\x01z"));
    OK(FROM(two, "\x81\x01r"));
    carry(&server, &client);
    expect_message(&client, KEELWS_TEXT, TEXT("pq"));
    expect_message(&client, KEELWS_TEXT, TEXT("r"));
    OK(keelws_conn_close(server.conn, 1000, NULL, 0, now));
    GIVES(KEELWS_ERR_NOT_OPEN, FROM(two, "\x81\x01s"));
    keelws_conn_free(one);
    keelws_conn_free(two);
}

TEST(a_later_message_cannot_finish_one_that_was_left_half_way) {
    struct end source = {.conn = new_source()};
    uint8_t skipped[] = "\x80\x01q";
    open_pair();
    OK(FROM(source.conn, "\x01\x01p"));
    source.input = (keelws_input){skipped, 3};
    expect(&source, KEELWS_EVENT_CHUNK);
    GIVES(KEELWS_ERR_MID_MESSAGE, FROM(source.conn, "\x01\x01x"));
    GIVES(KEELWS_ERR_MID_MESSAGE, FROM(source.conn, "\x80\x01y"));
    OK(keelws_conn_send_chunk(server.conn, KEELWS_TEXT, TEXT("..."), 1));
    OK(FROM(source.conn, "\x81\x01r"));
    carry(&server, &client);
    expect_message(&client, KEELWS_TEXT, TEXT("p..."));
    expect_message(&client, KEELWS_TEXT, TEXT("r"));
    keelws_conn_free(source.conn);
}

TEST(forwarding_goes_on_after_a_resume) {
    keelws_conn *one = new_source(), *two = new_source();
    open_pair();
    move_server();
    OK(FROM(one, "\x01\x01p"));
    carry(&server, &client);
    expect_nothing(&client);
    move_server();
    GIVES(KEELWS_ERR_MID_MESSAGE, FROM(two, "\x81\x01x"));
    OK(FROM(one, "\x80\x01q"));
    carry(&server, &client);
    expect_message(&client, KEELWS_TEXT, TEXT("pq"));
    keelws_conn_free(one);
    keelws_conn_free(two);
}
