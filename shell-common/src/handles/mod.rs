//! What users hold: `Node`, `Channel`, `Events`, `Ring`, `Running` and `DnsGateway`.
//!
//! The handles and the driver (`background`) share one core node behind one lock (`shared`). The node
//! is running, then closing while its neighbours confirm the goodbyes, and then stopped.
//!
//! No wake-up is lost, because a task tests its condition and leaves its waker under the same lock,
//! and the driver tests every waiting task's condition after each turn. Those wakers are woken only
//! after the lock has been released.
//!
//! Start reading at `shared.rs`, and then follow `Channel::publish` and `Background::turn`.

mod app_access;
pub(crate) mod background;
pub(crate) mod channel;
pub(crate) mod events;
pub(crate) mod gateway;
pub(crate) mod node;
mod owner;
pub(crate) mod ring;
pub(crate) mod running;
pub(crate) mod shared;
