//! Serverless group messaging with no async runtime.
//!
//! Members join a channel by name. Each gets every message once and in its sender's order, signed
//! and encrypted, while talking to only a few neighbours. There are two ways to run a node:
//!
//! - A [`Driver`] runs on your thread. Poll it once a frame, or register it in your `mio::Poll`.
//! - [`spawn`] runs it on a thread of its own, behind handles that have blocking calls, and futures
//!   for any executor.
//!
//! ```
//! use relaygrid_mio::{ChannelSpec, Event, Setup};
//!
//! let setup = Setup::default().listen("127.0.0.1:0".parse()?);
//! let (alice, bob) = (relaygrid_mio::spawn(setup.clone())?, relaygrid_mio::spawn(setup)?);
//! let lobby = ChannelSpec::new("my-game", "lobby");
//! let (_, mut events) = alice.join(lobby.clone())?;
//! let (channel, _) = bob.join(lobby.portal(alice.local_addr()))?;
//!
//! channel.publish_blocking("hello")?;
//! channel.leave_blocking()?;
//! while let Some(event) = events.recv_blocking() {
//!     if let Event::Message(message) = event {
//!         assert_eq!(message.payload, "hello");
//!         break;
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod driver;
mod socket;
mod thread;

pub use relaygrid_core::{
    ExtraSocket, Node as CoreNode, QueryId, RingAccess, RingAnswer, RingEvent,
};
pub use relaygrid_shell::api::*;

pub use self::{driver::Driver, thread::spawn};
