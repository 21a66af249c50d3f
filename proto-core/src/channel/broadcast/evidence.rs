//! Finding, in what an origin has signed, the evidence that convicts it.

use alloc::{boxed::Box, vec::Vec};

use bytes::Bytes;

use super::{latest_values::LatestValues, log::Log};
use crate::{
    model::rule::{Numbered, Rule},
    wire::{
        bundle::SignedHeader,
        evidence::{Bundle, Evidence, Value},
    },
};

/// Evidence of two headers that cannot be of one history.
pub fn fork(earlier: &SignedHeader, later: &SignedHeader) -> Box<Evidence> {
    Box::new(Evidence::Fork { earlier: earlier.clone(), later: later.clone() })
}

/// Evidence, if the bundle that comes next in `log` breaks the rule. Messages that the log never
/// had cannot count.
pub fn breach(
    rule: &Rule,
    log: &Log,
    header: &SignedHeader,
    body: &Bytes,
) -> Option<Box<Evidence>> {
    // Only a rule that tests messages limits their bundles.
    rule.max_body()?;
    let mut earlier: Vec<_> = log.looked_back_on().collect();
    earlier.reverse();
    let first = earlier.first().map_or(header, |(oldest, _)| oldest).header.first;
    let bodies: Vec<_> = earlier.iter().map(|(_, body)| &body[..]).collect();
    if !rule.is_broken_by(first, &bodies, body) {
        return None;
    }
    let mut bundles = Vec::new();
    for (header, body) in earlier.into_iter().chain([(header, body)]) {
        bundles.push(Bundle { header: header.clone(), body: body.clone() });
    }
    Some(Box::new(Evidence::Breach { bundles }))
}

/// Evidence, if a value that is newer than all of `values` breaks the rule.
pub fn latest_breach(rule: &Rule, values: &LatestValues, value: &Value) -> Option<Box<Evidence>> {
    let kept = values.newest();
    let earlier = kept.map(|kept| Numbered { seq: kept.seq, bytes: &kept.payload });
    if rule.allows_latest(value.numbered(), earlier) {
        return None;
    }
    let earlier = kept.map(|kept| kept.to_value(value.header.origin));
    Some(Box::new(Evidence::LatestBreach { earlier, value: value.clone() }))
}
