//! How far a member has got in one epoch.

/// How far someone has got in an epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The index of the bundle that is needed next.
    pub next: u64,
    /// The number of the newest latest value, or 0.
    pub latest: u64,
}

impl Progress {
    /// Progress that says nothing of latest values.
    pub fn bundles(next: u64) -> Self {
        Self { next, latest: 0 }
    }

    /// Whether this is ahead of `other` in bundles or in latest values.
    pub fn exceeds(self, other: Self) -> bool {
        self.next > other.next || self.latest > other.latest
    }
}
