//! Holding back a remedy that costs others an edge.
//!
//! Some holes cannot be filled, as when the members' degrees fit no graph. Then each remedy only
//! moves the hole, and without this the members would pass it round for ever.

use core::time::Duration;

use crate::base::time::Instant;

const FREE_USES: u32 = 3;
const FIRST_WAIT: Duration = Duration::from_secs(4);
const FORGOTTEN: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Restraint {
    uses: u32,
    last: Instant,
}

impl Restraint {
    /// Returns whether the remedy may be used now, and if so counts it.
    pub fn allow(&mut self, now: Instant) -> bool {
        let wait = self
            .uses
            .checked_sub(FREE_USES)
            .map_or(Duration::ZERO, |n| FIRST_WAIT * (1 << (2 * n).min(16)));
        if now - self.last < wait {
            return false;
        }
        let uses = if now - self.last > FORGOTTEN.max(16 * wait) { 1 } else { self.uses + 1 };
        *self = Self { uses, last: now };
        true
    }
}
