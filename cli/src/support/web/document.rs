//! What a route answers with.

use relaygrid_tokio::Bytes;

/// A media type, and a body of that type.
pub type Document = (&'static str, Bytes);
