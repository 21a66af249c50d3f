//! How much each link may make this member pass on. A walk costs the channel far more than it
//! costs whoever starts it.

use alloc::collections::BTreeMap;
use core::time::Duration;

use crate::{
    base::time::Instant,
    model::channel_rules::MAX_DEGREE,
    wire::{
        overlay::{EdgeMessage, OverlayMessage},
        packet::LinkId,
    },
};

const PERIOD: Duration = Duration::from_secs(2);
/// What a link may spend in one period. A portal's neighbours carry the walks of a thousand
/// newcomers a second.
const ALLOWANCE: u32 = 4096;
/// Lets a newcomer of the greatest degree start all its walks at once.
const START_COST: u32 = ALLOWANCE / MAX_DEGREE as u32;
const STEP_COST: u32 = 1;

#[derive(Default)]
pub struct WalkBudget {
    spent: BTreeMap<LinkId, u32>,
    period_ends: Instant,
}

impl WalkBudget {
    /// Charges `link` for a message that starts a walk or is passed on. Other messages are free.
    /// Returns whether the link could afford the message.
    pub fn charge(&mut self, now: Instant, link: LinkId, message: &OverlayMessage) -> bool {
        let cost = match message {
            OverlayMessage::Edge {
                message: EdgeMessage::Search | EdgeMessage::Force | EdgeMessage::Trade,
            } => START_COST,
            _ if message.is_passing() => STEP_COST,
            _ => return true,
        };
        if self.period_ends <= now {
            self.spent.clear();
            self.period_ends = now + PERIOD;
        }
        let spent = self.spent.entry(link).or_default();
        *spent = spent.saturating_add(cost);
        *spent <= ALLOWANCE
    }
}
