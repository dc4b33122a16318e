/// How far a loop runs. Only a handover changes it.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(all(unix, feature = "handover")), expect(dead_code))]
pub(super) enum Stance {
    Serving,
    /// It takes turns, but accepts nobody.
    Winding,
    /// It does nothing but errands.
    Frozen,
    /// It ends without another turn.
    Abandoned,
}
