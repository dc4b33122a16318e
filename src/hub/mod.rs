//! Many connections and one [`Handler`]: ids, admission, rooms, and a [`Handle`] for other threads.
//!
//! The hub does no I/O. [`Server`](crate::server::Server) runs it on sockets, and
//! [`TestHost`](crate::testing::TestHost) on memory.
//!
//! ```
//! use keelws::Message;
//! use keelws::hub::{Admission, Arrival, Audience, Handler, Peer, Result, Settings};
//! use keelws::testing::TestHost;
//!
//! struct Lobby;
//!
//! impl Handler for Lobby {
//!     type State = ();
//!
//!     fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
//!         Ok(Admission::Accept(()))
//!     }
//!
//!     fn open(&mut self, peer: &mut Peer, _: &mut ()) -> Result {
//!         peer.join("lobby");
//!         Ok(())
//!     }
//!
//!     fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
//!         Ok(peer.broadcast(Audience::room("lobby").except(peer.id()), message)?)
//!     }
//! }
//!
//! let host = TestHost::new(Lobby, Settings::new());
//! let (mut ann, mut bob) = (host.connect("/")?, host.connect("/")?);
//! ann.send("hello");
//! assert_eq!(bob.recv(), Some("hello".into()));
//! assert_eq!(ann.recv(), None);
//! # Ok::<(), keelws::Closed>(())
//! ```

mod admission;
mod arrival;
mod audience;
mod backplane;
mod broadcast;
mod budget;
mod directory;
mod driver;
mod handle;
mod handler;
mod id;
mod lane;
mod links;
mod mailbox;
mod network;
mod outbox;
mod peer;
mod post;
mod rooms;
mod serve;
mod settings;
mod shared;
mod timers;
mod watch;

pub use arrival::{Admission, Arrival, BadValue, Ticket};
pub use audience::{Audience, Member};
pub use backplane::{Backplane, Inlet};
pub use directory::Client;
pub use handle::{Counters, Handle};
pub use handler::{Error, Fault, Handler, Result};
pub use id::ConnectionId;
pub use mailbox::PostError;
pub use peer::Peer;
pub use settings::Settings;
pub use watch::Watch;

pub(crate) use driver::{Hub, Readiness};
pub(crate) use mailbox::{Inbox, Waker};
pub(crate) use network::{Network, Received};
pub(crate) use shared::Shared;
