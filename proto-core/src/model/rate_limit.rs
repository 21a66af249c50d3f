//! How fast each key may publish in a channel.

use core::time::Duration;

use crate::{
    base::{error::RangeError, limits::MAX_MESSAGE_SIZE},
    wire::bundle::MAX_BODY,
};

/// The longest length that a message has before it in a bundle.
const FRAMING: usize = 4;

/// How fast each key may publish, in all of its epochs together. Messages are counted apart from latest values.
///
/// `publish` keeps a program within the limit, and says [`Full`](crate::PublishError::Full) once a burst is
/// waiting. Every member holds back messages that come faster, and drops such values. Nobody is blamed for them.
///
/// ```
/// use relaygrid_core::{ChannelSpec, RateLimit};
///
/// let spec = ChannelSpec::new("my-game", "match-1").rate_limit(RateLimit::per_second(60, 8_000));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RateLimit {
    /// Messages a second, from 1.
    pub messages: u32,
    /// Their bytes a second, from 64. Each counts 1 to 4 bytes more than its payload.
    pub bytes: u32,
    /// How many seconds' worth may be published at once: 1 to 600. If that is less than 64 KiB, no
    /// message or value may be larger.
    pub burst_secs: u32,
}

impl RateLimit {
    /// A limit with a burst of one second.
    pub const fn per_second(messages: u32, bytes: u32) -> Self {
        Self { messages, bytes, burst_secs: 1 }
    }

    /// Sets [`burst_secs`](Self::burst_secs).
    pub const fn with_burst_secs(self, burst_secs: u32) -> Self {
        Self { burst_secs, ..self }
    }

    pub(crate) fn check(self) -> Result<(), RangeError> {
        RangeError::check("the messages a second", self.messages, 1, u32::MAX.into())?;
        RangeError::check("the bytes a second", self.bytes, 64, u32::MAX.into())?;
        RangeError::check("the burst in seconds", self.burst_secs, 1, 600)
    }

    pub(crate) fn burst(self) -> Duration {
        Duration::from_secs(self.burst_secs.into())
    }

    pub(crate) fn burst_messages(self) -> u64 {
        u64::from(self.messages) * u64::from(self.burst_secs)
    }

    pub(crate) fn burst_bytes(self) -> u64 {
        u64::from(self.bytes) * u64::from(self.burst_secs)
    }

    /// A long message goes in parts, and each part has to fit a burst.
    pub(crate) fn max_message(self) -> usize {
        match self.burst_bytes() {
            bytes if bytes < MAX_BODY as u64 => bytes as usize - FRAMING,
            _ => MAX_MESSAGE_SIZE,
        }
    }
}
