//! Keeping neighbours told of a value that changes, without telling them too often.

use core::time::Duration;

use crate::base::time::Instant;

pub struct Gossip<T> {
    /// The least time between two tellings.
    pause: Duration,
    told: Option<T>,
    told_at: Option<Instant>,
    /// Whether there is news that waits for the pause to end.
    is_pending: bool,
}

impl<T: PartialEq> Gossip<T> {
    pub fn new(pause: Duration) -> Self {
        Self { pause, told: None, told_at: None, is_pending: false }
    }

    pub fn set_pause(&mut self, pause: Duration) {
        self.pause = pause;
    }

    /// The value to tell every neighbour now, if it is news and they have had their pause.
    pub fn update(&mut self, now: Instant, value: T) -> Option<&T> {
        let is_news = self.told.as_ref() != Some(&value);
        self.is_pending = is_news && self.quiet_until().is_some_and(|until| now < until);
        if !is_news || self.is_pending {
            return None;
        }
        self.told_at = Some(now);
        Some(self.told.insert(value))
    }

    /// Makes the value news again, even if it has come back to what it was.
    pub fn forget(&mut self) {
        self.told = None;
    }

    /// What the others were last told, for a neighbour that is new.
    pub fn told(&self) -> Option<&T> {
        self.told.as_ref()
    }

    pub fn deadline(&self) -> Option<Instant> {
        if self.is_pending { self.quiet_until() } else { None }
    }

    fn quiet_until(&self) -> Option<Instant> {
        self.told_at.map(|at| at + self.pause)
    }
}
