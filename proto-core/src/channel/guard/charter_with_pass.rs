//! A charter that applies to this member, and the member's pass under it.

use alloc::boxed::Box;

use crate::{model::charter::Charter, wire::guard::Pass};

/// The charter is the channel's own, or that of a channel that it is inside.
#[derive(Clone)]
pub struct CharterWithPass {
    pub charter: Charter,
    pub pass: Option<Box<Pass>>,
}
