//! Feeds of items under a tree of topics, from authorised producers to any number of consumers.
//!
//! An operator signs a [`Plan`] to get a [`Feed`], and gives that to its producers and consumers, each of
//! which runs a [`FeedMember`].

mod feed;
mod presence;
mod topic;

use alloc::{
    collections::{BTreeMap, BTreeSet},
    string::String,
    vec::Vec,
};
use core::{fmt, time::Duration};

use serde::{Deserialize, Serialize};
use thiserror::Error;

use self::presence::{Presence, Stopwatch};
pub use self::{
    feed::{Feed, Plan},
    presence::Ledger,
    topic::Topic,
};
use super::{
    Access, App, Output,
    format::{Payload, Signed},
};
use crate::{
    Bytes, ChannelId, Event, GuardError, Instant, JoinError, Message, PeerId, PublishError,
};

/// What a [`FeedMember`] tells its user. Items that were missed are reported as their channel's gaps.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FeedEvent {
    /// An item of a topic that is subscribed to. The message's origin is its producer.
    Item(Topic, Message),
    /// To a meter: a subscriber's new total of connected time.
    Presence(PeerId, Duration),
    /// To a meter: a subscriber's note was dropped, because the ledger has 131,072 runs, or 4,096 of its.
    LedgerFull(PeerId),
}

/// Why a call on a feed was refused.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum FeedError {
    /// The text is not a topic.
    #[error(
        "a topic is levels with a / between, up to 200 bytes in all, and has no # or control character"
    )]
    Topic,
    /// The plan is beyond the limits.
    #[error(
        "a feed has a name and 1 to 256 channels, and presence notes are a second to a day apart"
    )]
    Plan,
    /// No channel of the feed has the topic.
    #[error("the feed does not carry {0}")]
    NotCarried(Topic),
    /// The charter does not let this member publish.
    #[error("this key is not a producer of {0}")]
    NotProducer(Topic),
    /// The feed was planned without presence notes.
    #[error("the feed has no presence notes")]
    NoPresence,
    /// The ledger has notes of another feed.
    #[error("the ledger is another feed's")]
    OtherLedger,
    /// A charter or a pass could not be signed.
    #[error(transparent)]
    Guard(#[from] GuardError),
    /// A channel could not be joined.
    #[error(transparent)]
    Join(#[from] JoinError),
    /// The channel refused the item. After `Full`, offer it again when the channel is writable.
    #[error(transparent)]
    Publish(PublishError),
}

#[derive(Serialize, Deserialize)]
enum Note {
    /// With its topic. The item follows.
    Item(String),
    Presence(Signed<Presence>),
}

impl Payload for Note {
    const TAG: [u8; 3] = *b"\xffT1";
}

struct Joined {
    category: Topic,
    is_connected: bool,
    is_produced: bool,
}

/// A feed's consumer, producer or meter, or all three. It joins only the channels that it needs.
pub struct FeedMember {
    feed: Feed,
    subscriptions: BTreeSet<Topic>,
    joined: BTreeMap<ChannelId, Joined>,
    /// Once the channel of presence notes is joined.
    stopwatch: Option<Stopwatch>,
    ledger: Option<Ledger>,
}

impl FeedMember {
    /// A member that has joined nothing yet.
    pub fn new(feed: Feed) -> Self {
        Self {
            feed,
            subscriptions: BTreeSet::new(),
            joined: BTreeMap::new(),
            stopwatch: None,
            ledger: None,
        }
    }

    /// Starts to report the items of a topic, and of all that are under it.
    pub fn subscribe(&mut self, node: &mut dyn Access, topic: Topic) -> Result<(), FeedError> {
        let categories = self.feed.channels().map(|(category, _)| category);
        let needed: Vec<_> =
            categories.filter(|it| self.carries_some(it, &topic)).cloned().collect();
        if needed.is_empty() {
            return Err(FeedError::NotCarried(topic));
        }
        let joined = needed.iter().try_for_each(|it| self.join(node, it).map(drop));
        let joined = joined.and_then(|()| self.join_presence(node));
        if joined.is_ok() {
            self.subscriptions.insert(topic);
        }
        self.leave_unused(node);
        joined
    }

    /// Undoes one `subscribe`, and leaves the channels that only it needed.
    pub fn unsubscribe(&mut self, node: &mut dyn Access, topic: &Topic) {
        self.subscriptions.remove(topic);
        self.leave_unused(node);
    }

    /// Joins the channel that carries a topic, to publish to it later.
    pub fn produce(
        &mut self,
        node: &mut dyn Access,
        topic: &Topic,
    ) -> Result<ChannelId, FeedError> {
        let channel = self.join(node, topic)?;
        self.joined.entry(channel).and_modify(|it| it.is_produced = true);
        Ok(channel)
    }

    /// Publishes an item of up to 1 MiB less 256 bytes, and returns its number in its channel.
    pub fn publish(
        &mut self,
        node: &mut dyn Access,
        topic: &Topic,
        item: &[u8],
    ) -> Result<u64, FeedError> {
        let channel = self.produce(node, topic)?;
        node.publish(channel, Note::Item(topic.as_str().into()).to_payload(item)).map_err(|error| {
            match error {
                PublishError::NoFloor => FeedError::NotProducer(topic.clone()),
                PublishError::Full(sealed) => FeedError::Publish(PublishError::Full(
                    sealed.slice(sealed.len() - item.len()..),
                )),
                error => FeedError::Publish(error),
            }
        })
    }

    /// Joins every channel, and starts to add the subscribers' presence notes to `ledger`.
    pub fn meter(&mut self, node: &mut dyn Access, ledger: Ledger) -> Result<(), FeedError> {
        let (_, invitation) = self.feed.presence.as_ref().ok_or(FeedError::NoPresence)?;
        if !ledger.is_of(invitation.spec().id()) {
            return Err(FeedError::OtherLedger);
        }
        // A subscriber's time counts only while it has company, so the meter is company for all.
        for category in Vec::from_iter(self.feed.channels().map(|it| it.0.clone())) {
            self.produce(node, &category)?;
        }
        self.join_presence(node)?;
        self.ledger = Some(ledger);
        Ok(())
    }

    /// The feed.
    pub fn feed(&self) -> &Feed {
        &self.feed
    }

    /// A meter's ledger.
    pub fn ledger(&self) -> Option<&Ledger> {
        self.ledger.as_ref()
    }

    /// Whether the channel of `category` has anything that a subscription to `topic` covers.
    fn carries_some(&self, category: &Topic, topic: &Topic) -> bool {
        topic.contains(category) || self.feed.carrier(topic).is_some_and(|it| it.0 == category)
    }

    fn is_read(&self, joined: &Joined) -> bool {
        self.subscriptions.iter().any(|topic| self.carries_some(&joined.category, topic))
    }

    fn join(&mut self, node: &mut dyn Access, topic: &Topic) -> Result<ChannelId, FeedError> {
        let (category, invitation) =
            self.feed.carrier(topic).ok_or_else(|| FeedError::NotCarried(topic.clone()))?;
        if let Some((&channel, _)) = self.joined.iter().find(|(_, it)| it.category == *category) {
            return Ok(channel);
        }
        let channel = node.join(invitation.spec())?;
        self.joined.insert(
            channel,
            Joined { category: category.clone(), is_connected: false, is_produced: false },
        );
        Ok(channel)
    }

    fn join_presence(&mut self, node: &mut dyn Access) -> Result<(), FeedError> {
        if let (Some((interval, invitation)), None) = (&self.feed.presence, &self.stopwatch) {
            let channel = node.join(invitation.spec())?;
            self.stopwatch = Some(Stopwatch::new(node, channel, *interval));
        }
        Ok(())
    }

    fn leave_unused(&mut self, node: &mut dyn Access) {
        let unused = self.joined.iter().filter(|(_, it)| !it.is_produced && !self.is_read(it));
        for channel in Vec::from_iter(unused.map(|(&channel, _)| channel)) {
            self.joined.remove(&channel);
            node.leave(channel);
        }
    }

    fn on_note(
        &mut self,
        channel: ChannelId,
        mut message: Message,
        (note, body): (Note, Bytes),
    ) -> Option<FeedEvent> {
        match note {
            Note::Item(topic) => {
                let topic = topic.parse().ok()?;
                // Or a producer of one channel could speak for the topics of another.
                let is_in_place =
                    *self.feed.carrier(&topic)?.0 == self.joined.get(&channel)?.category;
                message.payload = body;
                (is_in_place && self.subscriptions.iter().any(|it| it.contains(&topic)))
                    .then_some(FeedEvent::Item(topic, message))
            }
            Note::Presence(note) => {
                let (ledger, peer) = (self.ledger.as_mut()?, note.subscriber);
                self.stopwatch
                    .as_ref()
                    .filter(|it| it.channel == channel && peer == message.origin)?;
                Some(match ledger.add(channel, note)? {
                    true => FeedEvent::Presence(peer, ledger.total(peer)),
                    false => FeedEvent::LedgerFull(peer),
                })
            }
        }
    }

    fn keep_time(&mut self, node: &mut dyn Access, is_connected: bool) -> Option<Instant> {
        let stopwatch = self.stopwatch.as_mut()?;
        stopwatch.set_running(node.now(), is_connected);
        if let Some(note) = stopwatch.poll_note(node) {
            // The next note makes up for one that is refused.
            _ = node.publish(stopwatch.channel, Note::Presence(note).to_payload(&[]));
        }
        stopwatch.deadline()
    }
}

impl App for FeedMember {
    type Event = FeedEvent;

    fn handle(
        &mut self,
        _: &mut dyn Access,
        channel: ChannelId,
        event: Event,
    ) -> Option<Output<FeedEvent>> {
        let is_presence = self.stopwatch.as_ref().is_some_and(|it| it.channel == channel);
        match (event, self.joined.get_mut(&channel)) {
            (Event::Message(it), joined)
                if (joined.is_some() || is_presence) && Note::is_tagged(&it.payload) =>
            {
                let note = Note::from_payload(&it.payload)?;
                self.on_note(channel, it, note).map(Output::App)
            }
            // Any subscriber can publish there, and none of it is the feed's.
            (_, None) if is_presence && self.ledger.is_none() => None,
            (event, joined) => {
                if let (Event::Status(status), Some(joined)) = (&event, joined) {
                    joined.is_connected = status.is_connected();
                }
                Some(Output::Channel(channel, event))
            }
        }
    }

    fn advance(&mut self, node: &mut dyn Access) -> Option<Instant> {
        self.keep_time(node, self.joined.values().any(|it| it.is_connected && self.is_read(it)))
    }

    fn poll_event(&mut self) -> Option<FeedEvent> {
        None
    }

    fn finish(&mut self, node: &mut dyn Access) {
        self.keep_time(node, false);
    }
}

impl fmt::Debug for FeedMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FeedMember").field(&self.feed.name()).finish()
    }
}
