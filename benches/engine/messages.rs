//! Receiving and echoing, in nanoseconds for each message.

use crate::libraries::{ALL, Job};
use crate::memory::{Memory, Record};
use crate::{Bench, wire};
use std::rc::Rc;

/// A batch has about this many bytes, and at least one message.
const BATCH: usize = 16 << 10;

pub fn payload(kind: &str, len: usize) -> Vec<u8> {
    let unit = match kind {
        "binary" => return wire::noise(len),
        "ascii" => "plain text, ",
        _ => "é世🌍abc",
    };
    let mut text = unit.repeat(len / unit.len()).into_bytes();
    text.resize(len, b'.');
    text
}

struct Case<'a> {
    kind: &'a str,
    len: usize,
    fragments: usize,
    client: bool,
    echo: bool,
}

impl Case<'_> {
    /// Checks each library's work, and then times it.
    fn run(&self, bench: &mut Bench, group: &str, name: Option<&str>) {
        let (payload, opcode) =
            (payload(self.kind, self.len), if self.kind == "binary" { 2 } else { 1 });
        let message = wire::fragmented(opcode, &payload, self.fragments, !self.client);
        let job =
            Job { client: self.client, echo: self.echo, count: (BATCH / message.len()).max(1) };
        let bytes: Rc<[u8]> = message.repeat(job.count).into();
        for &(library, make) in if name.is_some() { &ALL[..1] } else { &ALL } {
            let record = Record::new(Some(Vec::new()).into());
            let mut batch = make(Memory::new(&bytes, &record), job);
            assert_eq!(batch(), job.count * self.len, "{library}");
            let expected =
                vec![(0x80 | opcode, payload.clone()); if self.echo { job.count } else { 0 }];
            assert!(wire::frames(&record.take().unwrap()) == expected, "{library} echoed wrongly");
            bench.run(group, name.unwrap_or(library), job.count, || {
                assert_eq!(batch(), job.count * self.len)
            });
        }
    }
}

pub fn run(bench: &mut Bench) {
    for (echo, action) in [(false, "receive"), (true, "echo")] {
        let case = |kind, len| Case { kind, len, fragments: 1, client: false, echo };
        for kind in ["binary", "ascii", "utf8"] {
            for len in [16, 128, 1001, 16 << 10, 1 << 20] {
                case(kind, len).run(bench, &format!("{action}/{kind}/{len}"), None);
            }
        }
        for (kind, len, fragments) in [("binary", 1000, 10), ("utf8", 64 << 10, 16)] {
            Case { fragments, ..case(kind, len) }.run(
                bench,
                &format!("{action}/{kind}/{len} in {fragments}"),
                None,
            );
        }
        for len in [16, 128, 16 << 10] {
            Case { client: true, ..case("binary", len) }.run(
                bench,
                &format!("{action}/client/{len}"),
                None,
            );
        }
    }
    let case = |len, fragments| Case { kind: "utf8", len, fragments, client: false, echo: true };
    for (name, factor) in [("x1", 1), ("x10", 10)] {
        case(100_000 * factor, 1).run(bench, "growth/size", Some(name));
    }
    for (name, factor) in [("x1", 1), ("x10", 10)] {
        case(10_000 * factor, 1000 * factor).run(bench, "growth/fragments", Some(name));
    }
}
