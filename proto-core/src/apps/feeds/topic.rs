//! A place in the tree of topics.

use alloc::string::String;
use core::fmt;

const MAX_TOPIC_LEN: usize = 200;

/// A topic such as `sport/football/scores`, or the category of all that are under it. `/` is the root.
///
/// It has up to 200 bytes, and no control character, `#`, or level that is empty or has space around it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Topic(String);

impl Topic {
    /// The category of everything.
    pub const ROOT: Self = Self(String::new());

    /// Whether `other` is this topic or is under it.
    pub fn contains(&self, other: &Self) -> bool {
        let rest = other.0.strip_prefix(&self.0);
        rest.is_some_and(|rest| self.0.is_empty() || rest.is_empty() || rest.starts_with('/'))
    }

    /// As text.
    pub fn as_str(&self) -> &str {
        if self.0.is_empty() { "/" } else { &self.0 }
    }

    /// Returns `None` if the text is not a topic. A slash at either end does not matter.
    pub(super) fn parse(text: &str) -> Option<Self> {
        if text == "/" {
            return Some(Self::ROOT);
        }
        let path = text.strip_prefix('/').unwrap_or(text);
        let path = path.strip_suffix('/').unwrap_or(path);
        if path.len() > MAX_TOPIC_LEN || !path.split('/').all(is_plain_level) {
            return None;
        }
        Some(Self(path.into()))
    }
}

fn is_plain_level(level: &str) -> bool {
    !level.is_empty()
        && level.trim() == level
        && !level.contains(|c: char| c.is_control() || c == '#')
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
