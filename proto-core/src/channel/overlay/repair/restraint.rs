//! Holding back a remedy that costs others an edge.
//!
//! Some holes cannot be filled, as when the members' degrees fit no graph. Then each remedy only
//! moves the hole, and without restraint the members would pass the hole round for ever.

use core::time::Duration;

use tracing::debug;

use crate::base::{backoff::Backoff, time::Instant};

/// So many uses need no wait.
const FREE_USES: u32 = 3;
/// The wait before each further use, which doubles twice with each.
const WAIT: Backoff = Backoff::new(Duration::from_secs(4), 16);
/// The count starts afresh after a quiet of this length, or of `FORGOTTEN_WAITS` waits if that is more.
const FORGOTTEN: Duration = Duration::from_secs(600);
const FORGOTTEN_WAITS: u32 = 16;

#[derive(Default)]
pub struct Restraint {
    uses: u32,
    last_used_at: Instant,
}

impl Restraint {
    /// Returns whether the remedy may be used now, and if so counts the use.
    pub fn try_use(&mut self, now: Instant) -> bool {
        let wait = match self.uses.checked_sub(FREE_USES) {
            Some(further_uses) => WAIT.after(2 * further_uses).delay(),
            None => Duration::ZERO,
        };
        let quiet = now - self.last_used_at;
        if quiet < wait {
            debug!(uses = self.uses, ?wait, "held back a remedy that costs another member an edge");
            return false;
        }
        if quiet > FORGOTTEN.max(FORGOTTEN_WAITS * wait) {
            self.uses = 0;
        }
        self.uses += 1;
        self.last_used_at = now;
        true
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    #[test]
    fn after_three_free_uses_each_wait_is_four_times_the_last() {
        let mut restraint = Restraint::default();
        let is_allowed = |secs: &u64| restraint.try_use(Instant::ZERO + Duration::from_secs(*secs));
        let used_at: Vec<_> = (0..400).filter(is_allowed).collect();
        assert_eq!(used_at, [0, 1, 2, 6, 22, 86, 342]);
    }
}
