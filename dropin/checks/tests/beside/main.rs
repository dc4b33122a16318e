//! The stand-ins beside the originals. `subject` is compiled against each, and the tests give both
//! the same seeded calls and bytes. `DROPIN_SEEDS` multiplies the number of seeds.
#![allow(clippy::result_large_err, reason = "the originals name these types")]

#[path = "../../../../tests/support/allocator.rs"]
mod allocator;
#[cfg(feature = "deflate")]
mod deflate;
mod differences;
mod link;
mod memory;
mod sessions;
mod tasks;
#[path = "../../../../tests/support/wire.rs"]
mod wire;

#[path = "."]
mod original {
    use tokio_tungstenite as library;
    pub mod subject;

    fn config() -> library::tungstenite::protocol::WebSocketConfig {
        Default::default()
    }
}

#[path = "."]
mod ours {
    use keelws_tokio_tungstenite as library;
    #[allow(clippy::duplicate_mod, reason = "one source is compiled against each library")]
    pub mod subject;

    /// What compression adds to a handshake is tested in `deflate`.
    fn config() -> library::tungstenite::protocol::WebSocketConfig {
        let config = library::tungstenite::protocol::WebSocketConfig::default();
        cfg_select! {
            feature = "deflate" => config.deflate(false),
            _ => config,
        }
    }
}

fn seeds(count: u64) -> std::ops::Range<u64> {
    0..count * std::env::var("DROPIN_SEEDS").map_or(1, |factor| factor.parse().unwrap())
}

type Observe = fn(u64) -> Vec<String>;

/// Each function turns a seed into lines that say what a program could observe.
fn compare(count: u64, ours: Observe, theirs: Observe) {
    let difference = |seed| {
        let (ours, theirs) = (ours(seed), theirs(seed));
        let at = (0..ours.len().max(theirs.len())).find(|&at| ours.get(at) != theirs.get(at))?;
        let (first, ours, theirs) = (&theirs[0], &ours[at..], &theirs[at..]);
        let [ours, theirs] = [ours, theirs].map(|lines| lines[..lines.len().min(2)].join(" / "));
        Some(format!("seed {seed}: {first}\n  ours: {ours}\n  theirs: {theirs}"))
    };
    let differences: Vec<_> = seeds(count).filter_map(difference).take(5).collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

macro_rules! same_observations {
    ($($test:ident: $module:ident::$function:ident, $count:literal;)*) => {$(
        #[test]
        fn $test() {
            compare($count, ours::subject::$module::$function, original::subject::$module::$function);
        }
    )*};
}

same_observations! {
    servers_answer_requests_alike: handshakes::server, 1500;
    clients_write_requests_and_judge_responses_alike: handshakes::client, 1500;
    urls_become_the_same_requests: handshakes::urls, 1;
    the_parts_of_a_handshake_take_the_same_versions: handshakes::versions, 5;
    redirects_are_followed_alike: handshakes::redirects, 24;
    messages_and_frames_have_the_same_values: values::messages, 300;
    codes_and_settings_have_the_same_values: values::constants, 1;
    frame_sockets_read_and_write_alike: values::frame_socket, 500;
}
