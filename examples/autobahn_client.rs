//! The client that `autobahn/run` tests: `autobahn_client blocking|tokio URL [CA]`.

use keelws::adapter::{Result, blocking, tokio as ws};
use keelws::handshake::ClientRequest;
use keelws::{Compression, Config, Message};

/// Echoes until the connection ends, however it does, and returns the first message.
type Visit<'a> = dyn Fn(&ClientRequest) -> Result<Option<Message<'static>>> + 'a;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, adapter, url, ca @ ..] = &arguments[..] else {
        return Err("usage: autobahn_client blocking|tokio URL [CA]".into());
    };
    let tls =
        ca.first().map(|ca| keelws::tls::client_config(Some(ca.as_ref()), None)).transpose()?;
    let config = Config::new()
        .with_compression(Some(Compression::new().with_context_takeover(true).with_threshold(0)));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;

    let visit: &Visit = match adapter.as_str() {
        "blocking" => &|request| {
            let mut socket = match tls.clone() {
                Some(tls) => blocking::connect_tls(request, &config, tls)?,
                None => blocking::connect(request, &config)?,
            };
            let mut first = None;
            while let Ok(Some(message)) = socket.recv() {
                _ = socket.send(&message);
                first.get_or_insert(message);
            }
            Ok(first)
        },
        "tokio" => &|request| {
            runtime.block_on(async {
                let mut socket = match tls.clone() {
                    Some(tls) => ws::connect_tls(request, &config, tls).await?,
                    None => ws::connect(request, &config).await?,
                };
                let mut first = None;
                while let Ok(Some(message)) = socket.recv().await {
                    _ = socket.feed(&message).await;
                    first.get_or_insert(message);
                }
                Ok(first)
            })
        },
        other => return Err(format!("no adapter named {other}").into()),
    };

    let visit = |path: &str| visit(&ClientRequest::new(&format!("{url}/{path}"))?);
    let count = visit("getCaseCount")?.and_then(|count| count.as_text()?.parse::<u32>().ok());
    for case in 1..=count.ok_or("the suite gave no number of cases")? {
        visit(&format!("runCase?case={case}&agent=keelws"))?;
    }
    visit("updateReports?agent=keelws")?;
    Ok(())
}
