//! Finding, in what an origin has signed, the evidence that convicts it.

use alloc::{boxed::Box, vec::Vec};

use bytes::Bytes;

use super::{log::Log, stream::Stream};
use crate::{
    Rule,
    wire::{
        bundle::{LatestHeader, SignedHeader},
        guard::{Bundle, Evidence, Value},
    },
};

pub fn fork(earlier: &SignedHeader, later: &SignedHeader) -> Box<Evidence> {
    Box::new(Evidence::Fork { earlier: earlier.clone(), later: later.clone() })
}

/// For a bundle that comes next in `log`. Messages that the log no longer has cannot count.
pub fn breach(
    rule: &Rule,
    log: &Log,
    header: &SignedHeader,
    body: &Bytes,
) -> Option<Box<Evidence>> {
    rule.max_body()?;
    let (first, earlier) =
        (header.header.first, (log.floor()..log.next()).rev().filter_map(|at| log.get(at)));
    let mut earlier: Vec<_> =
        earlier.take_while(|it| first - it.header.untouched() + 1 < rule.span as u64).collect();
    earlier.reverse();
    let bodies: Vec<_> = earlier.iter().map(|entry| &entry.body[..]).collect();
    rule.is_broken_by(earlier.first().map_or(first, |it| it.header.first), &bodies, body).then(
        || {
            let earlier = earlier.iter().map(|it| (&it.header.signed, &it.body));
            let bundles = earlier
                .chain([(header, body)])
                .map(|(header, body)| Bundle { header: header.clone(), body: body.clone() });
            Box::new(Evidence::Breach { bundles: bundles.collect() })
        },
    )
}

/// For a value that is newer than the stream's.
pub fn latest_breach(rule: &Rule, stream: &Stream, value: &Value) -> Option<Box<Evidence>> {
    let (held, apart) = (stream.latest.as_ref(), value.header.seq - stream.latest_seq);
    (!rule.allows_latest(&value.payload, held.map(|it| (&it.payload[..], apart)))).then(|| {
        let header = LatestHeader { origin: stream.origin, seq: stream.latest_seq };
        let earlier =
            held.map(|it| Value { header, signature: it.signature, payload: it.payload.clone() });
        Box::new(Evidence::LatestBreach { earlier, value: value.clone() })
    })
}
