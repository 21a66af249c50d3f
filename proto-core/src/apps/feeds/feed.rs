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

use super::{FeedError, Topic};
use crate::{
    ChannelSpec, Contact, Identity, Invitation, PeerId, Terms, TextError, apps::format::after_label,
};

const MAX_CHANNELS: usize = 256;
const APPLICATION: &str = "feed:";
/// The channel of presence notes is named by this and their interval in seconds.
const PRESENCE: &str = "#presence/";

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
        let own = |instance: String, producers: Option<BTreeSet<PeerId>>| {
            let mut terms = Terms::default();
            (terms.is_invited_only, terms.has_spectators) = (self.needs_pass, producers.is_some());
            (terms.participants, terms.directory) = (producers.unwrap_or_default(), self.directory);
            let spec = ChannelSpec::new(format!("{APPLICATION}{}", self.name), instance)
                .owned(operator, terms)?;
            spec.check()?;
            Ok::<_, FeedError>(Invitation::new(&spec))
        };
        let channels =
            self.channels.iter().map(|(topic, who)| own(topic.as_str().into(), Some(who.clone())));
        let presence = self.presence.map(|it| own(format!("{PRESENCE}{}", it.as_secs()), None));
        Feed::from_invitations(channels.chain(presence).collect::<Result<Vec<_>, _>>()?)
            .ok_or(FeedError::Plan)
    }
}

/// All that it takes to join a feed. As text, it is `feed1:` and then an invitation to each channel, a line each.
#[derive(Clone, Debug)]
pub struct Feed {
    name: String,
    operator: PeerId,
    channels: BTreeMap<Topic, Invitation>,
    pub(in crate::apps) presence: Option<(Duration, Invitation)>,
}

impl Feed {
    /// The feed that has these channels, if they make one.
    pub fn from_invitations(invitations: impl IntoIterator<Item = Invitation>) -> Option<Self> {
        let invitations = Vec::from_iter(invitations);
        let head = |it: &Invitation| {
            Some((String::from(it.name().0.strip_prefix(APPLICATION)?), it.charter()?.owner()))
        };
        let (name, operator) = head(invitations.first()?)?;
        let mut feed = Self { name, operator, channels: BTreeMap::new(), presence: None };
        for invitation in invitations {
            head(&invitation).filter(|it| it.0 == feed.name && it.1 == operator)?;
            match invitation.name().1.strip_prefix(PRESENCE) {
                Some(secs) => {
                    let secs = secs.parse().ok().filter(|it| (1..=86_400).contains(it))?;
                    feed.presence = Some((Duration::from_secs(secs), invitation));
                }
                None => _ = feed.channels.insert(invitation.name().1.parse().ok()?, invitation),
            }
        }
        ((1..=MAX_CHANNELS).contains(&feed.channels.len()) && !feed.name.is_empty()).then_some(feed)
    }

    fn invitations(&mut self) -> impl Iterator<Item = &mut Invitation> {
        self.channels.values_mut().chain(self.presence.as_mut().map(|it| &mut it.1))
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
        self.presence.as_ref().map(|it| it.0)
    }

    /// The narrowest channel that contains `topic`.
    pub(in crate::apps) fn carrier(&self, topic: &Topic) -> Option<(&Topic, &Invitation)> {
        self.channels.iter().rfind(|(category, _)| category.contains(topic))
    }

    /// With these portals too.
    pub fn portals(mut self, addrs: impl IntoIterator<Item = SocketAddr>) -> Self {
        let addrs = Vec::from_iter(addrs);
        self.invitations().for_each(|it| *it = Invitation::new(&it.spec().portals(addrs.clone())));
        self
    }

    /// With a [directory](ChannelSpec::directory) for the channels whose charters name none.
    pub fn directory(mut self, directory: Contact) -> Self {
        self.invitations().for_each(|it| *it = Invitation::new(&it.spec().directory(directory)));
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
        for invitation in feed.invitations() {
            *invitation = invitation.clone().for_peer(operator, subscriber, Some(expires))?;
        }
        Ok(feed)
    }

    /// As text.
    pub fn to_text(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::from("feed1:"));
        self.clone().invitations().for_each(|it| text.extend(["\n", &it.to_text()]));
        text
    }
}

impl FromStr for Feed {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        // Mail may have wrapped the lines. Base32 has no digit 1, so the label is found nowhere else.
        let text = Zeroizing::new(after_label("feed", text)?.to_ascii_lowercase());
        let invitations =
            text.split("invite1:").skip(1).map(|it| format!("invite1:{it}").parse().ok());
        invitations
            .collect::<Option<Vec<_>>>()
            .and_then(Self::from_invitations)
            .ok_or(TextError::Damaged("feed"))
    }
}
