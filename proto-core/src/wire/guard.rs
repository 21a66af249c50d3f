//! Charters, passes, alerts, and the other signed statements that keep order in a channel.

use alloc::{boxed::Box, collections::BTreeSet, string::String, vec::Vec};

pub use super::evidence::Evidence;
use super::{
    bundle::Origin,
    codec::{Reader, Result, Wire, Writer, ensure, wire_enum, wire_struct},
    violation::Violation,
};
use crate::base::{
    contact::Contact,
    hash::{Hash, hash},
    identity::{Identity, PeerId, Signature},
    ids::ChannelId,
};

/// How many peers a charter names in all. It must fit a control message.
pub const MAX_NAMED: usize = 400;

/// Something that names who must sign it.
pub trait Statement: Wire {
    const LABEL: &str;

    fn signer(&self) -> PeerId;

    /// What is signed. It covers the channel, so a statement holds in no other.
    fn hash(&self, channel: ChannelId) -> Hash {
        hash(Self::LABEL, &[Vec::new().put(&channel).put(self)])
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signed<T> {
    pub content: T,
    pub signature: Signature,
}

impl<T: Statement> Signed<T> {
    pub fn new(channel: ChannelId, content: T, identity: &Identity) -> Self {
        Self { signature: identity.sign(&content.hash(channel)), content }
    }

    pub fn is_valid(&self, channel: ChannelId) -> bool {
        self.content.signer().has_signed(&self.content.hash(channel), &self.signature)
    }
}

impl<T: Wire> Wire for Signed<T> {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.content).put(&self.signature);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { content: reader.get()?, signature: reader.get()? })
    }
}

impl<T> core::ops::Deref for Signed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.content
    }
}

macro_rules! statements {
    ($($name:ty: $label:literal by $($signer:ident).+,)*) => {$(
        impl Statement for $name {
            const LABEL: &str = concat!("relaygrid 1 ", $label);

            fn signer(&self) -> PeerId {
                self.$($signer).+
            }
        }
    )*};
}

statements! {
    Articles: "charter" by owner,
    Ticket: "ticket" by issuer,
    Handover: "pass" by ticket.holder,
    Accusation: "alert" by witness,
    Grant: "grant" by moderator,
    ChannelRequest: "hail" by origin.peer,
    Referral: "referral" by witness,
    Succession: "succession" by origin.peer,
}

wire_struct! {
    /// The last message that counts of an origin that has lost the right to publish.
    #[derive(Copy)]
    Cut {
        origin: Origin,
        through: u64,
    }
}

wire_struct! {
    /// What the owner signs in a charter. `Terms` explains the fields.
    Articles {
        owner: PeerId,
        version: u64,
        degree: u8,
        redundancy_lists: bool,
        latest_hop_limit: Option<u8>,
        is_invited_only: bool,
        has_spectators: bool,
        quorum: u8,
        is_closed: bool,
        directory: Option<Contact>,
        participants: BTreeSet<PeerId>,
        moderators: BTreeSet<PeerId>,
        bans: BTreeSet<PeerId>,
        cuts: Vec<Cut>,
    }
}

wire_struct! {
    /// The owner's or a moderator's word that whoever has the key `holder` may come in.
    Ticket {
        issuer: PeerId,
        holder: PeerId,
        /// Whether the holder may hand it to other keys.
        is_bearer: bool,
        /// In Unix milliseconds.
        expires: u64,
    }
}

wire_struct! {
    /// The holder's word that `member` comes in on its ticket.
    Handover {
        ticket: Signed<Ticket>,
        member: PeerId,
    }
}

/// What a member shows to be let into a channel that is by invitation.
pub type Pass = Signed<Handover>;

wire_struct! {
    /// A member's word that `via`, which is of the first release and so shows no tickets, has relayed `member`.
    Referral {
        witness: PeerId,
        via: PeerId,
        member: PeerId,
        /// The witness's own.
        pass: Option<Box<Pass>>,
    }
}

wire_enum! {
    /// Why a key that the charter does not name may be heard in a channel that is by invitation.
    Admission {
        0 => Ticket { pass: Box<Pass> },
        1 => Referral { referral: Box<Signed<Referral>> },
    }
}

wire_struct! {
    /// Says which epoch of a key is the live one, where a charter allows only one.
    Succession {
        origin: Origin,
        /// It replaces any of that key with a lower one.
        serial: u64,
        /// Where the key's earlier epochs end.
        cuts: Vec<Cut>,
    }
}

wire_struct! {
    /// What the witness signs in an alert.
    Accusation {
        witness: PeerId,
        accused: PeerId,
        /// `None` for what the witness's application suspects.
        violation: Option<Violation>,
        note: String,
        pass: Option<Box<Pass>>,
    }
}

wire_struct! {
    /// Lets a spectator publish up to a number. It replaces any with a lower version and serial.
    Grant {
        moderator: PeerId,
        origin: Origin,
        /// That of the charter under which it was made.
        version: u64,
        serial: u64,
        through: u64,
        /// The most that any before it allowed, which the spectator may have published.
        reached: u64,
    }
}

wire_enum! {
    #[derive(Copy)]
    Wanted {
        /// The floor, for what follows this message.
        0 => Floor { published: u64 },
        /// A link to another participant.
        1 => ParticipantLink { contact: Contact },
    }
}

wire_struct! {
    /// A member's request to the whole channel. It replaces any of its origin with a lower serial.
    ChannelRequest {
        origin: Origin,
        serial: u64,
        wanted: Wanted,
        pass: Option<Box<Pass>>,
    }
}

wire_enum! {
    /// What every member passes on to every neighbour.
    Notice {
        0 => Proof { evidence: Box<Evidence> },
        1 => Alert { accusation: Box<Signed<Accusation>> },
        2 => Grant { grant: Box<Signed<Grant>> },
        3 => Request { request: Box<Signed<ChannelRequest>> },
    }
}

wire_enum! {
    GuardMessage {
        /// Goes ahead of everything that is sent to a peer that is no neighbour.
        0 => Pass { pass: Box<Pass> },
        1 => Charter { charter: Box<Signed<Articles>> },
        2 => Notice { notice: Notice },

        // These need `Abilities::CREDENTIALS`.
        /// Goes ahead of what its key has signed. `charter` is the id that the charter is signed for.
        0x80 => Admission { charter: ChannelId, admission: Admission },
        0x81 => Succession { succession: Box<Signed<Succession>> },
    }
}

impl Wire for BTreeSet<PeerId> {
    fn encode(&self, out: &mut impl Writer) {
        out.put(&self.len());
        for peer in self {
            out.put(peer);
        }
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self> {
        let len: usize = reader.get()?;
        ensure(len <= MAX_NAMED)?;
        let peers = (0..len).map(|_| reader.get()).collect::<Result<Vec<PeerId>>>()?;
        // In any other order, or with a peer twice, one set would have two encodings.
        ensure(peers.is_sorted_by(|earlier, later| earlier < later))?;
        Ok(peers.into_iter().collect())
    }
}

impl Admission {
    /// The key that is let in.
    pub fn member(&self) -> PeerId {
        match self {
            Self::Ticket { pass } => pass.member,
            Self::Referral { referral } => referral.member,
        }
    }
}
