//! Feeds of items under a tree of topics, from authorised producers to any number of consumers.
//!
//! An operator signs a [`Plan`] to get a [`Feed`], and gives that to its producers and consumers, each of
//! which runs a [`FeedMember`].

// A member joins the channel of a category while it reads or produces there, and reports an item only if that
// came by the channel that carries its topic. Start with `feed.rs`, then `FeedMember::subscribe` and `on_item`.

mod event;
mod feed;
mod presence;
mod topic;

use alloc::{
    collections::{BTreeMap, BTreeSet},
    string::String,
    vec::Vec,
};
use core::fmt;

use serde::{Deserialize, Serialize};
use tracing::{debug, trace};

use self::presence::{NoteOutcome, Presence, Stopwatch};
pub use self::{
    event::{FeedError, FeedEvent},
    feed::{Feed, Plan},
    presence::Ledger,
    topic::Topic,
};
use super::{
    access::Access,
    app::{App, Output},
    format::{Payload, Signed},
};
use crate::{ChannelId, Event, Instant, Message, PeerId, PublishError};

/// What members publish. The order of the variants is part of the wire format.
#[derive(Serialize, Deserialize)]
enum FeedMessage {
    /// With its topic. The item follows.
    Item(String),
    Presence(Signed<Presence>),
}

impl Payload for FeedMessage {
    const TAG: [u8; 3] = *b"\xffT1";
}

/// The channel of one category.
struct JoinedChannel {
    category: Topic,
    is_connected: bool,
    /// Whether the member produces or meters here, and so stays with no subscription.
    is_produced: bool,
}

/// A feed's consumer, producer or meter, or all three. It joins only the channels that it needs.
pub struct FeedMember {
    feed: Feed,
    subscriptions: BTreeSet<Topic>,
    joined: BTreeMap<ChannelId, JoinedChannel>,
    /// Once the channel of presence notes is joined.
    stopwatch: Option<Stopwatch>,
    /// Only a meter has one.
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
        let mut needed = Vec::new();
        for (category, _) in self.feed.channels() {
            if self.carries_some(category, &topic) {
                needed.push(category.clone());
            }
        }
        if needed.is_empty() {
            return Err(FeedError::NotCarried(topic));
        }
        let outcome = self.join_as_subscriber(node, &needed);
        if outcome.is_ok() {
            debug!(?topic, "subscribed");
            self.subscriptions.insert(topic);
        }
        // After a failure, this leaves the channels that were joined before it.
        self.leave_unused(node);
        outcome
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
        if let Some(joined) = self.joined.get_mut(&channel) {
            joined.is_produced = true;
        }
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
        let payload = FeedMessage::Item(topic.as_str().into()).to_payload(item);
        match node.publish(channel, payload) {
            Ok(number) => Ok(number),
            Err(PublishError::NoFloor) => Err(FeedError::NotProducer(topic.clone())),
            Err(PublishError::Full(payload)) => {
                // The caller gets back its item, without the header.
                let item = payload.slice(payload.len() - item.len()..);
                Err(FeedError::Publish(PublishError::Full(item)))
            }
            Err(error) => Err(FeedError::Publish(error)),
        }
    }

    /// Joins every channel, and starts to add the subscribers' presence notes to `ledger`.
    pub fn meter(&mut self, node: &mut dyn Access, ledger: Ledger) -> Result<(), FeedError> {
        let presence = self.feed.presence.as_ref().ok_or(FeedError::NoPresence)?;
        if !ledger.is_of(presence.invitation.spec().id()) {
            return Err(FeedError::OtherLedger);
        }
        // A subscriber's time counts only while it has company, so the meter is company for all.
        let categories: Vec<_> =
            self.feed.channels().map(|(category, _)| category.clone()).collect();
        for category in categories {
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
        topic.contains(category)
            || self.feed.carrier(topic).is_some_and(|carrier| carrier.category == category)
    }

    fn is_subscribed_to(&self, joined: &JoinedChannel) -> bool {
        self.subscriptions.iter().any(|topic| self.carries_some(&joined.category, topic))
    }

    fn is_presence_channel(&self, channel: ChannelId) -> bool {
        self.stopwatch.as_ref().is_some_and(|stopwatch| stopwatch.channel == channel)
    }

    fn join_as_subscriber(
        &mut self,
        node: &mut dyn Access,
        categories: &[Topic],
    ) -> Result<(), FeedError> {
        for category in categories {
            self.join(node, category)?;
        }
        self.join_presence(node)
    }

    /// Joins the channel that carries `topic`, unless the member is in it.
    fn join(&mut self, node: &mut dyn Access, topic: &Topic) -> Result<ChannelId, FeedError> {
        let carrier =
            self.feed.carrier(topic).ok_or_else(|| FeedError::NotCarried(topic.clone()))?;
        for (&channel, joined) in &self.joined {
            if joined.category == *carrier.category {
                return Ok(channel);
            }
        }
        let channel = node.join(carrier.invitation.spec())?;
        let category = carrier.category.clone();
        debug!(%channel, ?category, "joined a channel of the feed");
        self.joined
            .insert(channel, JoinedChannel { category, is_connected: false, is_produced: false });
        Ok(channel)
    }

    fn join_presence(&mut self, node: &mut dyn Access) -> Result<(), FeedError> {
        if let Some(presence) = &self.feed.presence
            && self.stopwatch.is_none()
        {
            let channel = node.join(presence.invitation.spec())?;
            debug!(%channel, "joined the feed's channel of presence notes");
            self.stopwatch = Some(Stopwatch::new(node, channel, presence.interval));
        }
        Ok(())
    }

    fn leave_unused(&mut self, node: &mut dyn Access) {
        let mut unused = Vec::new();
        for (&channel, joined) in &self.joined {
            if !joined.is_produced && !self.is_subscribed_to(joined) {
                unused.push(channel);
            }
        }
        for channel in unused {
            debug!(%channel, "left a channel of the feed: nothing needs it");
            self.joined.remove(&channel);
            node.leave(channel);
        }
    }

    fn on_message(&mut self, channel: ChannelId, mut message: Message) -> Option<FeedEvent> {
        let Some((header, body)) = FeedMessage::from_payload(&message.payload) else {
            debug!(%channel, origin = ?message.origin, "dropped a feed's message: it is malformed");
            return None;
        };
        match header {
            FeedMessage::Item(topic) => {
                message.payload = body;
                self.on_item(channel, &topic, message)
            }
            FeedMessage::Presence(note) => self.on_presence(channel, message.origin, note),
        }
    }

    fn on_item(&self, channel: ChannelId, topic: &str, item: Message) -> Option<FeedEvent> {
        let Some(topic) = Topic::parse(topic) else {
            debug!(%channel, origin = ?item.origin, "dropped an item: its topic is malformed");
            return None;
        };
        // Without this, a producer of one channel could speak for the topics of another.
        let is_in_its_channel = match (self.feed.carrier(&topic), self.joined.get(&channel)) {
            (Some(carrier), Some(joined)) => *carrier.category == joined.category,
            _ => false,
        };
        if !is_in_its_channel {
            debug!(%channel, origin = ?item.origin, ?topic, "dropped an item: this channel does not carry its topic");
            return None;
        }
        if !self.subscriptions.iter().any(|subscription| subscription.contains(&topic)) {
            trace!(%channel, ?topic, "dropped an item: its topic is not subscribed to");
            return None;
        }
        Some(FeedEvent::Item(topic, item))
    }

    fn on_presence(
        &mut self,
        channel: ChannelId,
        origin: PeerId,
        note: Signed<Presence>,
    ) -> Option<FeedEvent> {
        if !self.is_presence_channel(channel) || note.subscriber != origin {
            debug!(%channel, ?origin, "dropped a presence note: it is in the wrong channel, or another's");
            return None;
        }
        let ledger = self.ledger.as_mut()?;
        match ledger.add(channel, note) {
            NoteOutcome::Added => Some(FeedEvent::Presence(origin, ledger.total(origin))),
            NoteOutcome::NoRoom => {
                debug!(?origin, "dropped a presence note: the ledger is full");
                Some(FeedEvent::LedgerFull(origin))
            }
            NoteOutcome::Rejected => {
                debug!(?origin, "dropped a presence note: it is stale or not genuine");
                None
            }
        }
    }

    /// Counts connected time, publishes a presence note if one is due, and says when the next is.
    fn update_presence(&mut self, node: &mut dyn Access, is_connected: bool) -> Option<Instant> {
        let stopwatch = self.stopwatch.as_mut()?;
        stopwatch.set_running(node.now(), is_connected);
        if let Some(note) = stopwatch.poll_note(node) {
            let payload = FeedMessage::Presence(note).to_payload(&[]);
            if let Err(error) = node.publish(stopwatch.channel, payload) {
                // The next note makes up for this one.
                debug!(%error, "dropped our presence note: the channel refused it");
            }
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
        let is_presence = self.is_presence_channel(channel);
        let is_category = self.joined.contains_key(&channel);
        match event {
            Event::Message(message)
                if (is_category || is_presence) && FeedMessage::is_tagged(&message.payload) =>
            {
                self.on_message(channel, message).map(Output::App)
            }
            // Any subscriber can publish in the channel of presence notes, and none of that is the feed's.
            _ if is_presence && !is_category && self.ledger.is_none() => None,
            event => {
                if let Event::Status(status) = &event
                    && let Some(joined) = self.joined.get_mut(&channel)
                {
                    joined.is_connected = status.is_connected();
                }
                Some(Output::Channel(channel, event))
            }
        }
    }

    fn advance(&mut self, node: &mut dyn Access) -> Option<Instant> {
        let is_connected =
            self.joined.values().any(|joined| joined.is_connected && self.is_subscribed_to(joined));
        self.update_presence(node, is_connected)
    }

    fn poll_event(&mut self) -> Option<FeedEvent> {
        None
    }

    fn finish(&mut self, node: &mut dyn Access) {
        self.update_presence(node, false);
    }
}

impl fmt::Debug for FeedMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FeedMember").field(&self.feed.name()).finish()
    }
}
