//! How far a member has got in one epoch.

/// How far someone has got in an epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub next: u64,
    pub latest: u64,
}

impl Progress {
    pub fn exceeds(self, other: Self) -> bool {
        self.next > other.next || self.latest > other.latest
    }
}
