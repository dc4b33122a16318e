#include "support.h"

static bool speaks(const struct end *end, const char *expected) {
    const char *name;
    size_t len;
    OK(keelws_conn_protocol(end->conn, &name, &len));
    return expected ? len == strlen(expected) && memcmp(name, expected, len) == 0 : !name && !len;
}

static keelws_result accept_from(const char *origin) {
    request(&(keelws_header){TEXT("Origin"), origin, strlen(origin)}, 1);
    return keelws_conn_accept(server.conn, NULL, 0, NULL, 0, now);
}

TEST(target_headers_and_subprotocol_pass_both_ways) {
    OK(keelws_config_add_protocol(config, TEXT("v2")));
    OK(keelws_config_add_protocol(config, TEXT("v1")));
    keelws_header sent[] = {{TEXT("Cookie"), TEXT("a=\xff")}, {TEXT("Cookie"), NULL, 0}};
    const keelws_event *event = request(sent, 2);
    const keelws_header *last = &event->headers[event->header_count - 1];
    CHECK(last->name_len == 6 && memcmp(last->name, "Cookie", 6) == 0 && last->value_len == 0);
    CHECK(!has_header(event, "Absent", "") && speaks(&server, NULL));

    keelws_header reply = {TEXT("Set-Cookie"), TEXT("b=2")};
    OK(keelws_conn_accept(server.conn, TEXT("v1"), &reply, 1, now));
    CHECK(has_data(event, TEXT("/a?b=c")) && has_header(event, "cOOKIE", "a=\xff"));
    carry(&server, &client);
    event = expect(&client, KEELWS_EVENT_OPEN);
    CHECK(event->status == 101 && has_header(event, "set-cookie", "b=2"));
    CHECK(event->body && event->body_len == 0);
    CHECK(speaks(&server, "v1") && speaks(&client, "v1"));

    open_pair();
    CHECK(speaks(&server, "v2"));
}

TEST(a_refusal_reaches_the_client) {
    request(NULL, 0);
    keelws_header header = {TEXT("WWW-Authenticate"), TEXT("Bearer")};
    OK(keelws_conn_refuse(server.conn, 401, &header, 1, TEXT("log in")));
    expect_closed(&server, KEELWS_CAUSE_HANDSHAKE, 1006);
    carry(&server, &client);
    const keelws_event *event = expect_closed(&client, KEELWS_CAUSE_HANDSHAKE, 1006);
    CHECK(event->status == 401 && has_header(event, "www-authenticate", "Bearer"));
    CHECK(event->body_len == 6 && memcmp(event->body, "log in", 6) == 0);
    CHECK(transport(&server) == KEELWS_TRANSPORT_HALF_CLOSE);
    CHECK(transport(&client) == KEELWS_TRANSPORT_DROP);
}

TEST(a_request_can_be_accepted_later) {
    request(NULL, 0);
    feed(&server, TEXT("\x81\x82\0\0\0\0hi"));
    expect_nothing(&server);
    OK(keelws_conn_accept(server.conn, NULL, 0, NULL, 0, now));
    expect_message(&server, KEELWS_TEXT, TEXT("hi"));
}

TEST(a_request_that_timed_out_takes_no_answer) {
    for (int refuse = 0; refuse < 2; refuse++) {
        request(NULL, 0);
        OK(keelws_conn_tick(server.conn, deadline(&server)));
        GIVES(KEELWS_ERR_NO_REQUEST, refuse ? keelws_conn_refuse(server.conn, 404, NULL, 0, NULL, 0)
                                            : keelws_conn_accept(server.conn, NULL, 0, NULL, 0, now));
        carry(&server, &client);
        CHECK(expect_closed(&client, KEELWS_CAUSE_HANDSHAKE, 1006)->status == 503);
    }
}

TEST(cookies_on_several_lines_are_joined) {
    keelws_header sent[] = {{TEXT("Cookie"), TEXT("a=1")}, {TEXT("cookie"), TEXT("b=2")}};
    CHECK(has_header(request(sent, 2), "Cookie", "a=1; b=2"));
}

TEST(an_origin_may_stand_for_its_subdomains) {
    OK(keelws_config_add_origin(config, TEXT("https://*.a.example")));
    OK(accept_from("https://b.a.example"));
    GIVES(KEELWS_ERR_REFUSED, accept_from("https://ba.example"));
}

TEST(origins_are_the_same_host_or_those_added_or_any) {
    OK(accept_from("http://h"));
    GIVES(KEELWS_ERR_REFUSED, accept_from("https://a.example"));
    carry(&server, &client);
    CHECK(expect_closed(&client, KEELWS_CAUSE_HANDSHAKE, 1006)->status == 403);

    OK(keelws_config_add_origin(config, TEXT("https://a.example")));
    OK(keelws_config_set(config, KEELWS_OPT_ANY_ORIGIN, 1));
    OK(keelws_config_add_origin(config, TEXT("https://b.example")));
    OK(accept_from("https://c.example"));
    OK(keelws_config_set(config, KEELWS_OPT_ANY_ORIGIN, 0));
    OK(accept_from("https://a.example"));
    OK(accept_from("https://b.example"));
    GIVES(KEELWS_ERR_REFUSED, accept_from("http://h"));
}

TEST(another_stack_can_do_the_handshake) {
    OK(keelws_conn_new_upgraded(config, KEELWS_SERVER, TEXT("v1"), TEXT("permessage-deflate"), now,
                                &server.conn));
    OK(keelws_conn_new_upgraded(config, KEELWS_CLIENT, NULL, 0, NULL, 0, now, &client.conn));
    bool compressed[2];
    OK(keelws_conn_is_compressed(server.conn, &compressed[0]));
    OK(keelws_conn_is_compressed(client.conn, &compressed[1]));
    CHECK(compressed[0] && !compressed[1] && speaks(&server, "v1") && speaks(&client, NULL));
    OK(keelws_conn_send(client.conn, KEELWS_TEXT, TEXT("plain")));
    carry(&client, &server);
    expect_message(&server, KEELWS_TEXT, TEXT("plain"));
    // RFC 7692 section 7.2.3.1, with a mask of zeros.
    feed(&server, TEXT("\xc1\x87\0\0\0\0\xf2\x48\xcd\xc9\xc9\x07\x00"));
    expect_message(&server, KEELWS_TEXT, TEXT("Hello"));
}

TEST(a_connection_keeps_the_settings_that_it_began_with) {
    open_pair();
    OK(keelws_config_set(config, KEELWS_OPT_MAX_MESSAGE, 1));
    keelws_config_free(config);
    config = NULL;
    OK(keelws_conn_send(server.conn, KEELWS_TEXT, TEXT("more than one byte")));
}

TEST(a_url_says_where_to_connect) {
    char host[12] = "";
    size_t size = 0;
    uint16_t port = 0;
    bool secure = false;
    OK(keelws_url_address(TEXT("wss://a:b@example.com/c"), host, 12, &size, &port, &secure));
    CHECK(strcmp(host, "example.com") == 0 && size == 12 && port == 443 && secure);
    OK(keelws_url_address(TEXT("ws://[::1]:9001?x"), host, 12, &size, &port, &secure));
    CHECK(strcmp(host, "::1") == 0 && port == 9001 && !secure);

    GIVES(KEELWS_ERR_BUFFER, keelws_url_address(TEXT("ws://abc"), host, 3, &size, &port, &secure));
    GIVES(KEELWS_ERR_URL, keelws_url_address(TEXT("ftp://h"), host, 12, &size, &port, &secure));
    GIVES(KEELWS_ERR_NULL, keelws_url_address(TEXT("ws://h"), NULL, 12, &size, &port, &secure));
    GIVES(KEELWS_ERR_NULL, keelws_url_address(TEXT("ws://h"), host, 12, &size, NULL, &secure));
    CHECK(strcmp(host, "::1") == 0 && size == 4 && port == 9001);
}
