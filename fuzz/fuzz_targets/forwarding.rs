//! Nothing that a client writes in front of a trusted proxy's entry changes its address, and any
//! PROXY header, split anywhere, has one outcome and leaves exactly what follows it.
#![no_main]

#[allow(dead_code)]
#[path = "../../src/server/proxy_protocol.rs"]
mod proxy_protocol;

use keelws::hub::{
    AddressRange, Admission, Arrival, ForwardingHeader, Handler, Peer, Result, Settings,
};
use keelws::testing::TestHost;
use keelws::{Config, Message};
use proxy_protocol::{ProxyHeader, Stripped};
use std::io::Read;
use std::net::SocketAddr;

struct Anyone;

impl Handler for Anyone {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn message(&mut self, _: &mut Peer, _: &mut (), _: Message) -> Result {
        Ok(())
    }
}

/// `None` if no request can carry the value.
fn client(header: ForwardingHeader, name: &str, value: &[u8]) -> Option<SocketAddr> {
    let request = TestHost::request("/").with_header(name, value).ok()?;
    let settings = Settings::new().with_trusted_proxies(["127.0.0.0/8".parse().unwrap()]);
    let host = TestHost::new(Anyone, settings.with_forwarding_header(header));
    let _client = host.connect_with(&request, &Config::new()).ok()?;
    Some(host.handle().clients()[0].address())
}

fn strip(bytes: &[u8], size: usize) -> Option<(Option<SocketAddr>, Vec<u8>)> {
    let (mut header, mut behind) = (ProxyHeader::default(), Vec::new());
    for mut piece in bytes.chunks(size) {
        Stripped(&mut header, &mut piece).read_to_end(&mut behind).ok()?;
    }
    assert!(bytes.ends_with(&behind) && (behind.is_empty() || header.pending().is_none()));
    Some((header.source(), behind))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(strip(bytes, usize::MAX), strip(bytes, 1 + bytes.len() % 7));

    for (header, name, entry) in [
        (ForwardingHeader::XForwardedFor, "X-Forwarded-For", ", 192.0.2.1:8"),
        (ForwardingHeader::Forwarded, "Forwarded", r#", for="192.0.2.1:8";proto=https"#),
    ] {
        client(header, name, bytes);
        let address = client(header, name, &[bytes, entry.as_bytes()].concat());
        assert!(address.is_none_or(|it| it == SocketAddr::from(([192, 0, 2, 1], 8))));
    }

    let text = String::from_utf8_lossy(bytes);
    if let Ok(range) = text.parse::<AddressRange>() {
        let own: std::net::IpAddr = text.split('/').next().unwrap().parse().unwrap();
        assert!(range.contains(own) || own != own.to_canonical());
    }
});
