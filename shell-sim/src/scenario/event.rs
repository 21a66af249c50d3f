//! What a scenario can have happen to its members.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    bounded::{Count, Kbit, MessageSize, Secs, Share},
    guarding::Mischief,
};

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Join,
    Leave,
    Crash,
    Restart,
    Move,
    Skew,
    Churn,
    Partition,
    OneWay,
    Stall,
    Sleep,
    Throttle,
    Flap,
    Pause,
    Say,
    Cheat,
}

impl Kind {
    /// Whether it goes on for `secs`, and does not just happen at once.
    pub fn lasts(self) -> bool {
        !matches!(
            self,
            Self::Join | Self::Leave | Self::Crash | Self::Restart | Self::Move | Self::Skew
        )
    }

    /// Whether nobody is left at a member's address afterwards.
    pub fn vacates(self) -> bool {
        matches!(self, Self::Leave | Self::Crash | Self::Churn | Self::Move)
    }
}

/// Among which members an event chooses.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Among {
    /// Those that the event before affected.
    Same,
    /// Those that it did not.
    Others,
}

/// One `[[event]]` of a scenario. `at` counts from the start of the traffic.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Event {
    pub at: Secs,
    #[serde(rename = "do")]
    pub kind: Kind,
    /// How many members it affects: a number, or a share of them.
    pub count: Option<Count<1, 100_000>>,
    pub share: Option<Share>,
    pub among: Option<Among>,
    pub secs: Option<Secs>,
    /// For `throttle`.
    pub kbit_per_sec: Option<Kbit>,
    /// For `flap`: how long the line is down each time, and then up.
    pub down_secs: Option<Count<1, 604_800>>,
    pub up_secs: Option<Count<1, 604_800>>,
    /// For `say`: how many messages each member publishes, and how large.
    pub messages: Option<Count<1, 1_000_000>>,
    pub size: Option<MessageSize>,
    /// For `cheat`: what the cheats do, and whether the members mute them.
    pub how: Option<Mischief>,
    pub muted: Option<bool>,
}

impl Event {
    /// An event with none of the keys that only some kinds have.
    pub fn new(at: Secs, kind: Kind, count: usize) -> Self {
        Self {
            at,
            kind,
            count: Some(Count(count)),
            share: None,
            among: None,
            secs: None,
            kbit_per_sec: None,
            down_secs: None,
            up_secs: None,
            messages: None,
            size: None,
            how: None,
            muted: None,
        }
    }

    pub fn check(&self) -> Result<(), &'static str> {
        let is_flap = self.kind == Kind::Flap;
        let is_say = self.kind == Kind::Say;
        let is_cheat = self.kind == Kind::Cheat;
        if self.count.is_some() == self.share.is_some() {
            Err("give either `count` or `share`")
        } else if self.kind.lasts() && self.secs.is_none() {
            Err("`secs` is missing: say how long it lasts")
        } else if !self.kind.lasts() && self.secs.is_some() {
            Err("`secs` has no meaning here: it happens at once")
        } else if self.among.is_some()
            && matches!(self.kind, Kind::Join | Kind::Churn | Kind::Cheat)
        {
            Err("`among` has no meaning for `join`, `churn` or `cheat`")
        } else if self.kbit_per_sec.is_some() && self.kind != Kind::Throttle {
            Err("only `throttle` takes `kbit_per_sec`")
        } else if self.down_secs.is_some() != is_flap || self.up_secs.is_some() != is_flap {
            Err("`flap` needs `down_secs` and `up_secs`, and nothing else takes them")
        } else if self.messages.is_some() != is_say || self.size.is_some() != is_say {
            Err("`say` needs `messages` and `size`, and nothing else takes them")
        } else if self.how.is_some() != is_cheat || (self.muted.is_some() && !is_cheat) {
            Err("`cheat` needs `how`, and nothing else takes that or `muted`")
        } else {
            Ok(())
        }
    }

    /// How many of so many members it affects.
    pub fn how_many(&self, members: usize) -> usize {
        match (self.count, self.share) {
            (Some(Count(count)), _) => count,
            (None, Some(share)) => (share.0 * members as f64).ceil() as usize,
            (None, None) => 0,
        }
    }

    pub fn duration(&self) -> Duration {
        self.secs.unwrap_or_default().duration()
    }
}
