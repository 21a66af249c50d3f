//! Getting every origin's messages to every member, once and in order.
//!
//! An *origin* is one key in one *epoch*, which lasts from a join to a leave. It signs its messages in
//! *bundles*, each chained to the one before. A member keeps a [`stream`] for each origin, with one
//! [`log`] of its bundles, and a cursor into that for each neighbour ([`send_cursor`]) and for the
//! application ([`read_cursor`]). Passing on, repair, catching up and a newcomer's start are all moves
//! of a cursor. What to send is worked out only when a link has room, so nothing queues for a slow
//! neighbour. A *digest* tells a neighbour where we stand in one stream.
//!
//! # States
//!
//! - A member first *waits* to be told where each origin starts for it ([`start_positions`]), and is
//!   then *started* for good.
//! - A new [`neighbour`] and the member *brief* each other on where they stand. Only a neighbour that
//!   has done so is *synced*, and is sent bundles.
//! - A stream that lacks bundles is under [`repair`]. If no neighbour has them it is *stuck*, until a
//!   [`search`] finds a holder or a [`gap`] is reported.
//! - A stream that has long been silent has *ended*, and may be replaced by a record ([`epoch_index`]).
//!
//! # Why nothing is lost in silence
//!
//! None of these steps needs the origin to speak again.
//!
//! 1. **Each neighbour is shown where we stand.** A new one gets a digest of each stream, or a
//!    checksum that stands for it ([`control_lane`], [`ended_epochs`]). After that, each round of news
//!    and each skip leaves it with our newest bundle or with a digest.
//! 2. **What a neighbour has shown is kept** for as long as it is a neighbour: in the stream's
//!    [`send_cursor`], or in [`unknown_origins`] until there is a stream.
//! 3. **While a neighbour has shown more than we have, a timer runs.** Each time that it fires, we ask
//!    ([`repair`]), or come a step nearer to a gap ([`gap`]), which takes a bounded time.
//!
//! So a member that is behind a neighbour catches up with it or reports a gap, and by induction so
//! does each member of a connected channel.
//!
//! The same keeps `publish` from waiting for good. An origin signs more whenever one neighbour's
//! cursor is near its newest bundle, and other readers hold it up only briefly ([`back_pressure`]). By
//! the steps above, the cursor of a healthy neighbour always gets there.
//!
//! # Where to start reading
//!
//! [`Broadcast`], in `interface.rs`, owns all the parts. Then follow one message:
//!
//! 1. It waits in the [`outbox`], until [`publish`] signs it into the member's own log.
//! 2. [`stream::sending`] picks it for each neighbour that is not on the [`redundancy`] list.
//! 3. At the next member, [`dispatch`] hands it to [`receive`], which drops a duplicate, checks the
//!    signature and appends it to the log. From there it goes on as in step 2.
//! 4. [`delivery`] gives it to the application.
//!
//! Every change to a stream goes through `update` in [`streams`].

mod back_pressure;
mod clock_check;
mod control_lane;
mod deferred_checks;
mod delivery;
mod dispatch;
mod ended_epochs;
mod epoch_conflict;
mod epoch_index;
mod evidence;
mod gap;
mod handed_on;
mod held_back;
mod inbox;
mod indexed_times;
mod interface;
mod key_usage;
mod latest_values;
mod log;
mod metering;
mod mute;
mod neighbour;
mod neighbour_index;
mod offers;
mod origin_link;
mod outbox;
mod partial_message;
mod per_lane;
mod progress;
mod publish;
mod rate_meter;
mod read_cursor;
mod receive;
mod reconciliation;
mod redundancy;
mod refused_origins;
mod repair;
mod reserve;
mod resumed;
mod rights;
mod search;
mod send_cursor;
mod standings;
mod start_positions;
mod stream;
mod stream_indexes;
mod streams;
#[cfg(test)]
mod tests;
mod unknown_origins;
mod withholding;

pub use self::{interface::Broadcast, neighbour::Role, offers::Help, rights::Rights};
