//! A proxy's reply has one outcome however it is split, and is never read past its end. The same
//! bytes as a `Location` never take credentials to another origin, or leave TLS.
#![no_main]

use keelws::dial::{Proxy, ProxyError, Tunnel, redirect};
use keelws::handshake::ClientRequest;

const PROXIES: [&str; 3] = ["http://u:p@p", "socks5h://p", "socks5h://u:p@p"];

/// What was sent, and how many bytes opened the tunnel if any did.
type Outcome = (Vec<u8>, Result<Option<usize>, ProxyError>);

/// `size` gives the size of each piece from the number of bytes that are wanted.
fn negotiate(proxy: &Proxy, reply: &[u8], mut size: impl FnMut(usize) -> usize) -> Outcome {
    let (mut output, mut taken) = (Vec::new(), 0);
    let mut tunnel = Tunnel::new(proxy, "h", 80, &mut output).unwrap();
    while tunnel.wanted() > 0 && taken < reply.len() {
        let wanted = tunnel.wanted();
        let piece = &reply[taken..][..size(wanted).min(reply.len() - taken)];
        match tunnel.receive(piece, &mut output) {
            Ok(len) => {
                assert!(len == piece.len() || (len >= wanted && tunnel.wanted() == 0));
                taken += len;
            }
            Err(error) => {
                assert_eq!(tunnel.receive(b"\n", &mut output), Err(error.clone()));
                return (output, Err(error));
            }
        }
        assert!(taken <= 16 * 1024);
    }
    (output, Ok((tunnel.wanted() == 0).then_some(taken)))
}

fn follow(location: &[u8]) {
    let first = ClientRequest::new("wss://h/a/b?c").unwrap().with_header("Cookie", "c").unwrap();
    let Ok(next) = redirect(&first, location) else { return };
    let offer = next.offer(&keelws_fuzz::config()).unwrap();
    let same_origin = next.host().eq_ignore_ascii_case("h") && next.port() == 443;
    assert!(next.is_secure());
    assert_eq!(offer.headers().get("Cookie").is_some(), same_origin);
    assert!(offer.target().starts_with('/'));
    assert!(offer.target().bytes().all(|byte| byte.is_ascii_graphic()));
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[kind, cuts @ ..], bytes)) = data.split_first_chunk::<4>() else { return };
    let proxy = Proxy::new(PROXIES[usize::from(kind) % PROXIES.len()]).unwrap();
    let mut cuts = cuts.into_iter().cycle();
    let whole = negotiate(&proxy, bytes, |_| usize::MAX);
    assert_eq!(whole, negotiate(&proxy, bytes, |wanted| wanted));
    assert_eq!(whole, negotiate(&proxy, bytes, |_| 1 + usize::from(cuts.next().unwrap())));

    follow(bytes);
    if let Ok(Ok(proxy)) = str::from_utf8(bytes).map(Proxy::new) {
        assert!(!proxy.to_string().contains('@'));
        Tunnel::new(&proxy, "h", 80, &mut Vec::new()).unwrap();
    }
});
