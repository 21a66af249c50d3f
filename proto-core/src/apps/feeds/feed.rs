//! What a feed is: an owned channel for each category, and perhaps one for presence notes.
//!
//! A channel's charter names its producers and makes all others spectators, and a pass is a ticket for each
//! channel. So every member enforces both, whether or not it runs this application.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    format,
    string::String,
    vec::Vec,
};
use core::{net::SocketAddr, str::FromStr, time::Duration};

use zeroize::Zeroizing;

use super::{event::FeedError, topic::Topic};
use crate::{
    ChannelSpec, Contact, Identity, Invitation, PeerId, Terms, TextError, base::pasted_text,
};

const MAX_CHANNELS: usize = 256;
/// The application of each of a feed's channels is named by this and the feed's name.
const APPLICATION_PREFIX: &str = "feed:";
/// The channel of presence notes is named by this and their interval in seconds.
const PRESENCE_PREFIX: &str = "#presence/";

/// A feed that its operator has yet to sign.
#[derive(Clone, Debug)]
pub struct Plan {
    name: String,
    channels: BTreeMap<Topic, BTreeSet<PeerId>>,
    needs_pass: bool,
    presence: Option<Duration>,
    directory: Option<Contact>,
}

impl Plan {
    /// A feed that anyone may read.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            channels: BTreeMap::new(),
            needs_pass: false,
            presence: None,
            directory: None,
        }
    }

    /// Gives a topic or a category a channel, in which these and the operator may publish.
    ///
    /// A topic is carried by the narrowest channel that contains it. With only [`Topic::ROOT`], one channel
    /// carries all, and each consumer drops what it does not want.
    pub fn channel(mut self, category: Topic, producers: impl IntoIterator<Item = PeerId>) -> Self {
        self.channels.entry(category).or_default().extend(producers);
        self
    }

    /// Whether subscribers need a [pass](Feed::pass).
    pub fn needs_pass(self, needs_pass: bool) -> Self {
        Self { needs_pass, ..self }
    }

    /// Has subscribers send a presence note this often: from a second to a day.
    pub fn presence(self, interval: Duration) -> Self {
        Self { presence: Some(interval), ..self }
    }

    /// Has the charters name a [directory](crate::directory).
    pub fn directory(self, directory: Contact) -> Self {
        Self { directory: Some(directory), ..self }
    }

    /// Signs the charters.
    pub fn sign(self, operator: &Identity) -> Result<Feed, FeedError> {
        let mut invitations = Vec::new();
        for (category, producers) in &self.channels {
            let instance = category.as_str().into();
            invitations.push(self.sign_channel(operator, instance, Some(producers))?);
        }
        if let Some(interval) = self.presence {
            let instance = format!("{PRESENCE_PREFIX}{}", interval.as_secs());
            invitations.push(self.sign_channel(operator, instance, None)?);
        }
        Feed::from_invitations(invitations).ok_or(FeedError::Plan)
    }

    /// With `producers` of `None`, every member may publish.
    // Outside the crate, `Terms` cannot be written as a struct expression.
    #[allow(clippy::field_reassign_with_default)]
    fn sign_channel(
        &self,
        operator: &Identity,
        instance: String,
        producers: Option<&BTreeSet<PeerId>>,
    ) -> Result<Invitation, FeedError> {
        let mut terms = Terms::default();
        terms.is_invited_only = self.needs_pass;
        terms.has_spectators = producers.is_some();
        terms.participants = producers.cloned().unwrap_or_default();
        terms.directory = self.directory;
        let application = format!("{APPLICATION_PREFIX}{}", self.name);
        let spec = ChannelSpec::new(application, instance).owned(operator, terms)?;
        spec.check()?;
        Ok(Invitation::new(&spec))
    }
}

/// The channel in which subscribers publish their presence notes.
#[derive(Clone, Debug)]
pub(super) struct PresenceChannel {
    pub interval: Duration,
    pub invitation: Invitation,
}

/// The channel that carries a topic.
pub(crate) struct Carrier<'a> {
    pub category: &'a Topic,
    pub invitation: &'a Invitation,
}

/// The name and the operator of the feed that a channel belongs to, if it belongs to one.
fn name_and_operator(invitation: &Invitation) -> Option<(&str, PeerId)> {
    let (application, _) = invitation.name();
    Some((application.strip_prefix(APPLICATION_PREFIX)?, invitation.charter()?.owner()))
}

/// All that it takes to join a feed. As text, it is `feed1:` and then an invitation to each channel, a line each.
#[derive(Clone, Debug)]
pub struct Feed {
    name: String,
    operator: PeerId,
    channels: BTreeMap<Topic, Invitation>,
    pub(super) presence: Option<PresenceChannel>,
}

impl Feed {
    /// The feed that has these channels, if they make one.
    pub fn from_invitations(invitations: impl IntoIterator<Item = Invitation>) -> Option<Self> {
        let invitations = Vec::from_iter(invitations);
        let (name, operator) = name_and_operator(invitations.first()?)?;
        let mut feed =
            Self { name: name.into(), operator, channels: BTreeMap::new(), presence: None };
        for invitation in invitations {
            let (name, operator) = name_and_operator(&invitation)?;
            if name != feed.name || operator != feed.operator {
                return None;
            }
            let (_, instance) = invitation.name();
            if let Some(secs) = instance.strip_prefix(PRESENCE_PREFIX) {
                let secs = secs.parse().ok().filter(|secs| (1..=86_400).contains(secs))?;
                feed.presence =
                    Some(PresenceChannel { interval: Duration::from_secs(secs), invitation });
            } else {
                feed.channels.insert(Topic::parse(instance)?, invitation);
            }
        }
        if feed.name.is_empty() || !(1..=MAX_CHANNELS).contains(&feed.channels.len()) {
            return None;
        }
        Some(feed)
    }

    /// Those of the categories, and then that of the presence notes.
    pub(crate) fn invitations(&self) -> impl Iterator<Item = &Invitation> {
        let presence = self.presence.as_ref().map(|presence| &presence.invitation);
        self.channels.values().chain(presence)
    }

    fn invitations_mut(&mut self) -> impl Iterator<Item = &mut Invitation> {
        let presence = self.presence.as_mut().map(|presence| &mut presence.invitation);
        self.channels.values_mut().chain(presence)
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Who owns its channels.
    pub fn operator(&self) -> PeerId {
        self.operator
    }

    /// Its channels, each of which can be amended as any owned channel can.
    pub fn channels(&self) -> impl Iterator<Item = (&Topic, &Invitation)> {
        self.channels.iter()
    }

    /// How often subscribers send presence notes, if they do.
    pub fn presence(&self) -> Option<Duration> {
        self.presence.as_ref().map(|presence| presence.interval)
    }

    /// The narrowest channel that contains `topic`.
    pub(crate) fn carrier(&self, topic: &Topic) -> Option<Carrier<'_>> {
        // A category sorts before all that are under it, so the last match is the narrowest.
        let (category, invitation) =
            self.channels.iter().rfind(|(category, _)| category.contains(topic))?;
        Some(Carrier { category, invitation })
    }

    /// With these portals too.
    pub fn portals(mut self, addrs: impl IntoIterator<Item = SocketAddr>) -> Self {
        let addrs = Vec::from_iter(addrs);
        for invitation in self.invitations_mut() {
            *invitation = Invitation::new(&invitation.spec().portals(addrs.clone()));
        }
        self
    }

    /// With a [directory](ChannelSpec::directory) for the channels whose charters name none.
    pub fn directory(mut self, directory: Contact) -> Self {
        for invitation in self.invitations_mut() {
            *invitation = Invitation::new(&invitation.spec().directory(directory));
        }
        self
    }

    /// The feed with a pass for `subscriber` alone, until `expires`, which is counted from the Unix epoch.
    pub fn pass(
        &self,
        operator: &Identity,
        subscriber: PeerId,
        expires: Duration,
    ) -> Result<Self, FeedError> {
        let mut feed = self.clone();
        for invitation in feed.invitations_mut() {
            *invitation = invitation.clone().for_peer(operator, subscriber, Some(expires))?;
        }
        Ok(feed)
    }

    /// As text.
    pub fn to_text(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::from("feed1:"));
        for invitation in self.invitations() {
            text.push('\n');
            text.push_str(&invitation.to_text());
        }
        text
    }
}

impl FromStr for Feed {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        // Mail may have wrapped the lines. Base32 has no digit 1, so the label is found nowhere else.
        let text = Zeroizing::new(pasted_text::after_label("feed", 1, text)?.to_ascii_lowercase());
        let damaged = || TextError::Damaged("feed");
        let mut invitations = Vec::new();
        for digits in text.split("invite1:").skip(1) {
            invitations.push(format!("invite1:{digits}").parse().map_err(|_| damaged())?);
        }
        Self::from_invitations(invitations).ok_or_else(damaged)
    }
}
