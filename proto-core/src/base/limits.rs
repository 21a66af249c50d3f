//! The limits on size that programs can rely on.

/// The largest message, in bytes.
pub const MAX_MESSAGE_SIZE: usize = 1 << 20;

/// The largest latest value, in bytes. One above about 1,000 needs several datagrams, and is lost
/// if any of them is.
pub const MAX_LATEST_SIZE: usize = 16 << 10;

/// The largest message to one neighbour, in bytes.
pub const MAX_DIRECT_SIZE: usize = 64 << 10;

/// The most peers or keys in one split list.
pub const MAX_LIST_LEN: usize = 2048;

/// The largest payload for a list of peers, in bytes.
pub const MAX_SPLIT_PAYLOAD: usize = 30 << 10;
