//! How many notes a roster keeps.

pub const MAX_NOTES: usize = 4096;
/// A member that crashes and comes back leaves its old note behind for a while.
pub const MAX_NOTES_PER_KEY: usize = 8;
