//! How much each link may make this member pass on. A walk costs the channel far more than it
//! costs whoever starts it.

use alloc::collections::BTreeMap;
use core::time::Duration;

use crate::{base::time::Instant, wire::packet::LinkId};

const PERIOD: Duration = Duration::from_secs(2);
/// A portal's neighbours carry the walks of a thousand newcomers a second.
const ALLOWANCE: u32 = 4096;
/// Lets a newcomer of the greatest degree start all its walks at once.
pub const START_COST: u32 = ALLOWANCE / crate::model::channel_rules::MAX_DEGREE as u32;

#[derive(Default)]
pub struct WalkBudget {
    spent: BTreeMap<LinkId, u32>,
    until: Instant,
}

impl WalkBudget {
    /// Returns whether the link could afford it.
    pub fn charge(&mut self, now: Instant, link: LinkId, cost: u32) -> bool {
        if self.until <= now {
            *self = Self { spent: BTreeMap::new(), until: now + PERIOD };
        }
        let spent = self.spent.entry(link).or_default();
        *spent = spent.saturating_add(cost);
        *spent <= ALLOWANCE
    }
}
