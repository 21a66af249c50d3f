//! A node's part in one channel: its overlay, mesh, broadcast, guard, roster and direct messages,
//! and what passes between them.
//!
//! A member seeks the channel, is connected once its broadcast has started, and may be excluded.
//! An excluded member stays so, and only answers those that would otherwise wait for it.
//!
//! No part imports another. The files beside this one pass values between them, one job each.
//! Whatever changes the overlay is followed by `overlay_actions::carry_out`, and whatever changes
//! the guard by `enforcement::enforce`, so that the other parts follow.
//!
//! Start at `receive.rs` for what comes in, `send_order.rs` for what goes out, and `event_order.rs`
//! for what the application gets.

pub mod broadcast;
mod context;
pub mod direct;
mod directory_reports;
mod enforcement;
mod event_order;
pub mod guard;
pub mod letter;
mod loans;
mod member_state;
mod membership;
mod mesh;
mod mesh_actions;
pub mod overlay;
mod overlay_actions;
mod parts;
mod receive;
pub mod roster;
mod send_order;
mod sender;

pub use self::{
    membership::{ClosedLink, GuardCall, Incoming, Membership},
    receive::answer_as_outsider,
};
