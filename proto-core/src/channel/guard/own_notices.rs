//! Signing this member's alerts, and its requests for the floor or for a link.

use alloc::{boxed::Box, string::String};

use super::{notice_check::AUTHOR_RATE, notice_log::Topic, permissions::Permissions};
use crate::{
    base::{
        error::RangeError,
        identity::{Identity, PeerId},
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    model::error::GuardError,
    wire::{
        guard::{Accusation, ChannelRequest, Notice, Signed, Wanted},
        violation::{MAX_NOTE, Violation},
    },
};

/// Half of what other members take from one author, since notices bunch up on the way.
const OWN_RATE: Rate =
    Rate { burst: AUTHOR_RATE.burst / 2, interval: AUTHOR_RATE.interval.saturating_mul(2) };

#[derive(Default)]
pub struct OwnNotices {
    rate: TokenBucket,
    /// The serial of the last request, by which a newer one replaces it.
    last_serial: u64,
}

impl OwnNotices {
    /// Signs an alert, unless this member has already raised one against `accused`.
    pub fn sign_alert(
        &mut self,
        permissions: &Permissions,
        now: Instant,
        identity: &Identity,
        accused: PeerId,
        violation: Option<Violation>,
        note: String,
    ) -> Result<Option<Notice>, GuardError> {
        RangeError::check("the note's length in bytes", note.len(), 0, MAX_NOTE as u64)?;
        let witness = permissions.me.peer;
        if permissions.notices.get(Topic::Alert { accused, witness }).is_some() {
            return Ok(None);
        }
        self.count_notice(now)?;
        let pass = permissions.own_pass.clone();
        let accusation = Accusation { witness, accused, violation, note, pass };
        let accusation = Box::new(Signed::new(permissions.channel, accusation, identity));
        Ok(Some(Notice::Alert { accusation }))
    }

    pub fn sign_request(
        &mut self,
        permissions: &Permissions,
        now: Instant,
        identity: &Identity,
        wanted: Wanted,
    ) -> Result<Notice, GuardError> {
        if permissions.charter.is_none() {
            return Err(GuardError::NotOwned);
        }
        self.count_notice(now)?;
        self.last_serial += 1;
        let request = ChannelRequest {
            origin: permissions.me,
            serial: self.last_serial,
            wanted,
            pass: permissions.own_pass.clone(),
        };
        Ok(Notice::Request {
            request: Box::new(Signed::new(permissions.channel, request, identity)),
        })
    }

    fn count_notice(&mut self, now: Instant) -> Result<(), GuardError> {
        if !self.rate.take(now, OWN_RATE) {
            return Err(GuardError::TooOften);
        }
        Ok(())
    }
}
