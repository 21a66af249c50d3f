//! Applications that are built on the public API alone: [`files`], [`feeds`] and [`auctions`], each behind
//! the feature of that name.
//!
//! An [`App`] is a state machine with no I/O. It joins its channels and sends through an [`Access`], which
//! every shell provides. Its messages begin with the byte 0xff, so it can share a channel with text.

// Start with `app.rs` and `access.rs`, which are the two sides of that contract. `format.rs` has the encoding
// and signing that the applications share.
//
// `tests/apps_alone.rs` compiles this folder outside the crate. So, unlike every other part, it imports the
// rest of the crate only by public names, through the crate root.

mod access;
mod app;
#[cfg(feature = "auctions")]
pub mod auctions;
#[cfg(feature = "feeds")]
pub mod feeds;
#[cfg(feature = "files")]
pub mod files;
#[cfg(any(feature = "auctions", feature = "feeds", feature = "files"))]
mod format;
#[cfg(all(feature = "auctions", feature = "feeds"))]
pub mod listings;

pub use self::{
    access::{Access, NodeAccess},
    app::{App, Output},
};
