//! What one member can say that another did wrong.

use alloc::string::String;
use core::fmt;

use super::codec::{DecodeError, Reader, Result, Wire, Writer};
use crate::base::identity::PeerId;

/// What a neighbour did that no correct node does. Only the one that it was done to can be sure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Violation {
    /// It sent what cannot be read, or is over a limit of size.
    Malformed,
    /// It sent something altered, or not signed by its author.
    Forgery,
    /// It passed on a proof that proves nothing.
    FalseProof,
    /// It sent more than it was given credit for, or asked too often.
    Flood,
    /// It kept sending what it had sent before.
    Replay,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Malformed => "malformed",
            Self::Forgery => "forgery",
            Self::FalseProof => "false-proof",
            Self::Flood => "flood",
            Self::Replay => "replay",
        })
    }
}

/// One member's signed word against another. It proves nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alert {
    /// Who says so. It may be this member.
    pub witness: PeerId,
    /// Of whom.
    pub accused: PeerId,
    /// What the witness's node saw, or `None` if its application suspects something.
    pub violation: Option<Violation>,
    /// That application's own words.
    pub note: String,
}

impl Wire for Violation {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&(*self as u8));
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let all = [Self::Malformed, Self::Forgery, Self::FalseProof, Self::Flood, Self::Replay];
        all.get(usize::from(reader.get::<u8>()?)).copied().ok_or(DecodeError::Malformed)
    }
}

impl Wire for Alert {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.witness).put(&self.accused).put(&self.violation).put(&self.note);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            witness: reader.get()?,
            accused: reader.get()?,
            violation: reader.get()?,
            note: reader.get()?,
        })
    }
}

pub const MAX_NOTE: usize = 200;
