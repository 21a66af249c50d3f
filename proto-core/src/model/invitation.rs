//! One string that carries a channel, its portals and the credentials for it.

use alloc::{string::String, vec::Vec};
use core::{fmt, net::SocketAddr, str::FromStr, time::Duration};

use zeroize::Zeroizing;

use super::{
    channel_spec::ChannelSpec,
    charter::{Charter, CharterData},
    error::GuardError,
    rule::RuleName,
    ticket::Credential,
};
use crate::{
    base::{
        contact::Contact,
        error::TextError,
        identity::{Identity, PeerId},
        ids::ChannelId,
        secret::Secret,
    },
    wire::{
        codec::{MAX_VARINT, wire_struct},
        guard::{Signed, Ticket},
        text,
    },
};

wire_struct! {
    InvitationData {
        application: String,
        instance: String,
        parent: Option<ChannelId>,
        secret: Option<Secret>,
        charter: Option<CharterData>,
        credential: Option<Credential>,
        rule: Option<RuleName>,
        /// Port 0 stands for a host whose port is to be found.
        portals: Vec<SocketAddr>,
        directory: Option<Contact>,
    }
}

/// All that it takes to join a channel, but for the code of its rule. As text, it begins with `invite1:`.
///
/// It may hold secrets, so it has no `Display`, and `Debug` shows none of them.
///
/// ```
/// use relaygrid_core::{ChannelSpec, Identity, Invitation, Terms};
///
/// let (owner, friend) = (Identity::from_secret([1; 32]), Identity::from_secret([2; 32]));
/// let mut terms = Terms::default();
/// terms.is_invited_only = true;
/// let spec = ChannelSpec::new("my-game", "clan").portal("192.0.2.1:4100".parse()?).owned(&owner, terms)?;
/// let text = Invitation::new(&spec).for_peer(&owner, friend.peer_id(), None)?.to_text();
/// assert_eq!(text.parse::<Invitation>()?.spec().id(), spec.id());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Invitation(ChannelSpec);

impl Invitation {
    /// The channel of `spec`, with its portals, its secret, its charter and any ticket that it has.
    pub fn new(spec: &ChannelSpec) -> Self {
        Self(spec.clone())
    }

    /// With a ticket for `peer` alone, from the owner or a moderator. `expires` is counted from the Unix epoch.
    pub fn for_peer(
        self,
        issuer: &Identity,
        peer: PeerId,
        expires: Option<Duration>,
    ) -> Result<Self, GuardError> {
        self.with_ticket(issuer, peer, None, expires)
    }

    /// With a ticket for whoever has the text. `ticket` must be a new key, which the text will hold.
    pub fn for_bearer(
        self,
        issuer: &Identity,
        ticket: &Identity,
        expires: Option<Duration>,
    ) -> Result<Self, GuardError> {
        if ticket.peer_id() == issuer.peer_id() {
            return Err(GuardError::IssuersKey);
        }
        self.with_ticket(issuer, ticket.peer_id(), Some(ticket.secret()), expires)
    }

    fn with_ticket(
        mut self,
        issuer: &Identity,
        holder: PeerId,
        key: Option<Secret>,
        expires: Option<Duration>,
    ) -> Result<Self, GuardError> {
        let charter = self.0.charter.as_ref().ok_or(GuardError::NotOwned)?;
        if !charter.articles().is_moderator(issuer.peer_id()) {
            return Err(GuardError::NotModerator);
        }
        let expires =
            expires.map_or(MAX_VARINT, |time| time.as_millis().min(MAX_VARINT.into()) as u64);
        let ticket = Signed::new(
            charter.0.channel,
            Ticket { issuer: issuer.peer_id(), holder, is_bearer: key.is_some(), expires },
            issuer,
        );
        self.0.credential = Some(Credential { ticket, key });
        Ok(self)
    }

    /// What to [ban](crate::Terms::bans) to withdraw its ticket, if it has one.
    pub fn ticket(&self) -> Option<PeerId> {
        self.0.credential.as_ref().map(|credential| credential.ticket.holder)
    }

    /// The charter as it was when this was made.
    pub fn charter(&self) -> Option<&Charter> {
        self.0.charter.as_ref()
    }

    /// Whether it holds a channel's secret.
    pub fn is_private(&self) -> bool {
        self.0.secret.is_some()
    }

    /// The application and the instance.
    pub fn name(&self) -> (&str, &str) {
        (&self.0.application, &self.0.instance)
    }

    /// The portals that were named with a port.
    pub fn portals(&self) -> &[SocketAddr] {
        &self.0.portals
    }

    /// What to join with. If the channel has a [rule](ChannelSpec::rule), add that.
    pub fn spec(&self) -> ChannelSpec {
        self.0.clone()
    }

    /// The text, which is wiped when dropped.
    pub fn to_text(&self) -> Zeroizing<String> {
        let spec = self.0.clone();
        let hosts = spec.portal_hosts.iter().map(|&ip| (ip, 0).into());
        let data = InvitationData {
            portals: spec.portals.iter().copied().chain(hosts).collect(),
            rule: spec
                .rule
                .map(|rule| RuleName { name: rule.name.into(), version: rule.version })
                .or(spec.expected_rule),
            application: spec.application,
            instance: spec.instance,
            parent: spec.parent,
            secret: spec.secret,
            charter: spec.charter.map(|charter| (*charter.0).clone()),
            credential: spec.credential,
            directory: spec.directory,
        };
        text::encode("invite", &data)
    }
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Invitation").field(&self.name()).finish()
    }
}

impl FromStr for Invitation {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        let InvitationData {
            application,
            instance,
            parent,
            secret,
            charter,
            credential,
            rule,
            portals,
            directory,
        } = text::decode("invite", text)?;
        let mut spec = ChannelSpec::new(application, instance);
        for addr in portals {
            spec = if addr.port() == 0 { spec.portal_host(addr.ip()) } else { spec.portal(addr) };
        }
        spec.parent = parent;
        spec.secret = secret;
        spec.credential = credential;
        spec.expected_rule = rule;
        spec.directory = directory;
        if let Some(CharterData { channel, articles }) = charter {
            spec.charter =
                Some(Charter::verified(channel, articles).ok_or(TextError::Damaged("invite"))?);
        }
        Ok(Self(spec))
    }
}
