//! Receiving and echoing, in nanoseconds for each message.

use crate::libraries::{ALL, Job, Library};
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
    /// Checks a library's work. Returns it as a function, with the messages in each call.
    fn prepare(&self, (name, make): (&str, Library)) -> (impl FnMut() + use<>, usize) {
        let (payload, opcode) =
            (payload(self.kind, self.len), if self.kind == "binary" { 2 } else { 1 });
        let message = wire::fragmented(opcode, &payload, self.fragments, !self.client);
        let count = (BATCH / message.len()).max(1);
        let job = Job { client: self.client, echo: self.echo, count, bytes: count * message.len() };
        let (bytes, total): (Rc<[u8]>, _) =
            (message.repeat(job.count).into(), job.count * self.len);
        let record = Record::new(Some(Vec::new()).into());
        let mut batch = make(Memory::new(&bytes, &record), job);
        assert_eq!(batch(), total, "{name}");
        let expected = vec![(0x80 | opcode, payload); if self.echo { job.count } else { 0 }];
        assert!(wire::frames(&record.take().unwrap()) == expected, "{name} echoed wrongly");
        (move || assert_eq!(batch(), total), job.count)
    }

    fn run(&self, bench: &mut Bench, group: &str) {
        // Where its buffers happen to lie can double the cost of a copy, so each library is set up
        // several times.
        let mut prepared = ALL.map(|library| {
            let mut copies = [(); 7].map(|()| self.prepare(library));
            let count = copies[0].1;
            (move || copies[crate::ROUND.load(std::sync::atomic::Ordering::Relaxed) % 7].0(), count)
        });
        let count = prepared[0].1;
        let members =
            ALL.iter().zip(&mut prepared).map(|((name, _), (work, _))| (*name, work as _));
        bench.group(group, count, &mut members.collect::<Vec<_>>());
    }
}

pub fn run(bench: &mut Bench) {
    for (echo, action) in [(false, "receive"), (true, "echo")] {
        let case = |kind, len| Case { kind, len, fragments: 1, client: false, echo };
        for kind in ["binary", "ascii", "utf8"] {
            for len in [16, 128, 1001, 16 << 10, 1 << 20] {
                case(kind, len).run(bench, &format!("{action}/{kind}/{len}"));
            }
        }
        for (kind, len, fragments) in [("binary", 1000, 10), ("utf8", 64 << 10, 16)] {
            Case { fragments, ..case(kind, len) }
                .run(bench, &format!("{action}/{kind}/{len} in {fragments}"));
        }
        for len in [16, 128, 16 << 10] {
            Case { client: true, ..case("binary", len) }
                .run(bench, &format!("{action}/client/{len}"));
        }
    }
    let ours = |len, fragments| {
        Case { kind: "utf8", len, fragments, client: false, echo: true }.prepare(ALL[0]).0
    };
    for (group, mut one, mut ten) in [
        ("growth/size from 10 KB", ours(10_000, 1), ours(100_000, 1)),
        ("growth/size from 1 MB", ours(1_000_000, 1), ours(10_000_000, 1)),
        ("growth/fragments from 1000", ours(10_000, 1000), ours(100_000, 10_000)),
    ] {
        bench.group(group, 1, &mut [("once", &mut one), ("ten times", &mut ten)]);
    }
}
