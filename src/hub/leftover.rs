//! Memory that the application keeps for connections that have ended.
//!
//! No eviction can free such memory, so it is counted apart from the backlog and evicts nobody.

use super::peer::Peer;
use super::shared::ledger::Charge;
use std::fmt;

/// Bytes that count as [buffered](super::Counters::buffered) until this is dropped. Get one from
/// [`Peer::charge_leftover`].
#[must_use = "dropping it returns the charge"]
pub struct Leftover(Charge);

impl Peer<'_> {
    /// Counts bytes that will outlive this connection, such as messages that nobody has taken yet.
    /// Take them out of [`set_held`](Self::set_held) first. It gives `None` if all leftovers
    /// together would exceed [`max_buffered`](super::Settings::with_max_buffered).
    pub fn charge_leftover(&mut self, bytes: usize) -> Option<Leftover> {
        let connections = &mut self.context.connections;
        // The ledger must hear of a lower `set_held` now, or the bytes would count twice.
        connections.reweigh(self.slot);
        let shared = connections.shared();
        let limit = shared.settings.max_buffered;
        // The charge is taken first, so that two workers cannot both take the last of the limit.
        let charge = (bytes <= limit).then(|| Charge::new(&shared.leftovers, bytes))?;
        (shared.leftovers.used() <= limit).then_some(Leftover(charge))
    }

    /// Whether [leftovers](Self::charge_leftover) hold a quarter of their limit. The application
    /// should then avoid more, so that the rest stays for those that it cannot avoid.
    #[inline]
    pub fn has_many_leftovers(&self) -> bool {
        let shared = &self.context.connections.shared();
        shared.leftovers.used() > shared.settings.max_buffered / 4
    }
}

impl fmt::Debug for Leftover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Leftover").field(&self.0.bytes()).finish()
    }
}
