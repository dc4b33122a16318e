//! What the clients send in each round trip, and what must come back.

use crate::wire;

pub struct Workload {
    pub name: &'static str,
    pub connections: usize,
    pub messages: usize,
    pub request: Vec<u8>,
    pub reply: Vec<u8>,
    /// This much of the next request goes with each, so that every read ends inside a frame.
    pub overhang: usize,
    /// The first connection sends, and all others receive.
    pub relay: bool,
}

/// What a server is told of a workload, so that it can take its best settings for it.
#[derive(Clone, Copy)]
pub struct Traffic {
    pub relay: bool,
    /// The bytes and the messages of one request.
    pub len: usize,
    pub messages: usize,
}

/// Whether it is text, its length, and its number of fragments.
type Shape = (bool, usize, usize);

pub fn workload(name: &'static str, connections: usize, shapes: &[Shape]) -> Workload {
    let (mut request, mut reply) = (Vec::new(), Vec::new());
    for &(text, len, fragments) in shapes {
        let mut payload =
            if text { "é世🌍abc".repeat(len / 12).into() } else { wire::noise(len) };
        payload.resize(len, b'.');
        let opcode = if text { 1 } else { 2 };
        request.extend(wire::fragmented(opcode, &payload, fragments, true));
        reply.extend(wire::plain(0x80 | opcode, &payload));
    }
    Workload {
        name,
        connections,
        messages: shapes.len(),
        request,
        reply,
        overhang: 0,
        relay: false,
    }
}

pub fn small() -> Workload {
    workload("small", 200, &[(false, 64, 1)])
}

pub fn fanout(members: usize) -> Workload {
    Workload { relay: true, ..workload("fanout", members + 1, &[(false, 128, 1); 16]) }
}

pub fn all() -> Vec<Workload> {
    let mut random = fastrand::Rng::with_seed(1);
    let odd: Vec<Shape> = (0..32).map(|_| (false, random.usize(..700) | 1, 1)).collect();
    let mixed: Vec<Shape> = (0..24)
        .map(|at| (random.bool(), random.usize(..[60, 300, 2000, 12_000][at % 4]), 1 + at % 7 / 5))
        .collect();
    vec![
        small(),
        workload("pipelined", 16, &[(false, 64, 1); 256]),
        workload("16k", 100, &[(false, 16 << 10, 1)]),
        workload("text16k", 100, &[(true, 16 << 10, 1)]),
        workload("1m", 4, &[(false, 1 << 20, 1)]),
        workload("odd", 50, &odd),
        Workload { overhang: 700, ..workload("straddling", 50, &[(false, 1501, 1); 4]) },
        workload("fragments", 50, &[(true, 8000, 20)]),
        workload("mixed", 50, &mixed),
        fanout(1000),
    ]
}
