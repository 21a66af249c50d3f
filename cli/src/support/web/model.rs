//! What the pages show, which is also their JSON.
//!
//! Commands name channels and auctions by id. The only users' text in one is a topic, which is quoted.

use std::collections::{BTreeMap, HashMap};

use askama::Template;
use relaygrid_tokio::{
    Bytes, ChannelId, Invitation, Node, PeerId, Proof,
    apps::{
        auctions::{Auction, AuctionId, Phase},
        feeds::{Feed, Topic},
        listings::{Listed, Picture},
    },
    directory::{Directory, Posting, Summary},
};
use serde::Serialize;

use super::{drawing::Drawing, filters};

/// What the first page shows at most: of one feed's topics, of all topics, and of auctions.
const MAX_TOPICS: (usize, usize) = (512, 2048);
const MAX_AUCTIONS: usize = 512;

#[derive(Serialize, Template)]
#[template(path = "overview.html")]
pub struct Overview {
    /// `None` for a portal that is no directory.
    directory: Option<String>,
    worlds: Vec<WorldView>,
    feeds: Vec<FeedView>,
    auctions: Vec<AuctionView>,
    /// Whether topics or auctions are left out.
    partial: bool,
}

#[derive(Serialize)]
struct WorldView {
    name: String,
    channels: Vec<ChannelView>,
}

#[derive(Serialize)]
struct ChannelView {
    id: String,
    world: String,
    name: String,
    owner: Option<PeerId>,
    members: usize,
    islands: usize,
    degree: usize,
    redundancy_lists: bool,
    command: String,
}

#[derive(Serialize)]
struct FeedView {
    name: String,
    operator: PeerId,
    /// Each comes after its parent.
    topics: Vec<TopicView>,
}

#[derive(Serialize)]
struct TopicView {
    topic: String,
    level: String,
    depth: usize,
    /// `None` for a topic that could not be shown as it is.
    command: Option<String>,
}

impl TopicView {
    fn indent(&self) -> usize {
        self.depth.min(8)
    }
}

#[derive(Serialize)]
struct AuctionView {
    id: String,
    channel: String,
    item: String,
    seller: PeerId,
    minimum: u64,
    increment: u64,
    state: &'static str,
    amount: Option<u64>,
    bidder: Option<PeerId>,
    monitor: PeerId,
    picture: Option<String>,
    receipt: Option<String>,
    command: Option<String>,
}

#[derive(Serialize, Template)]
#[template(path = "channel.html")]
pub struct ChannelPage {
    channel: ChannelView,
    members: Vec<MemberView>,
    links: Vec<LinkView>,
    evictions: Vec<EvictionView>,
    /// Breaches that members have reported. The directory has no rule to check them by.
    unchecked_reports: Vec<EvictionView>,
    alerts: Vec<AlertView>,
    auctions: Vec<AuctionView>,
    #[serde(skip)]
    drawing: Drawing,
}

#[derive(Serialize)]
struct MemberView {
    peer: PeerId,
    nat: String,
    island: Option<usize>,
}

#[derive(Serialize)]
struct LinkView {
    ends: [usize; 2],
    relayed: bool,
}

#[derive(Serialize)]
struct EvictionView {
    peer: PeerId,
    cause: &'static str,
    proof: Option<String>,
}

#[derive(Serialize)]
struct AlertView {
    witness: PeerId,
    accused: PeerId,
    what: String,
}

pub fn summaries(directory: &Directory) -> Vec<Summary> {
    directory.worlds().iter().flat_map(|world| directory.channels(&world.name)).collect()
}

pub struct Model {
    node: Node,
    directory: String,
    /// Each channel's postings as last read, since reading one checks its signatures.
    read: HashMap<ChannelId, HashMap<String, (Bytes, Option<Listed>)>>,
}

impl Model {
    pub fn new(node: Node, directory: String) -> Self {
        Self { node, directory, read: HashMap::new() }
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Each with its author.
    fn listed(&mut self, channel: ChannelId) -> Vec<(PeerId, Listed)> {
        let postings = self
            .node
            .view_directory(|directory| Vec::from_iter(directory.postings(channel).cloned()));
        let mut old = self.read.remove(&channel).unwrap_or_default();
        let read = |posting: Posting| {
            let known = old
                .remove(&posting.name)
                .filter(|(body, _)| body.as_ptr() == posting.body.as_ptr());
            let listed = known.map_or_else(|| Listed::read(&posting), |(_, listed)| listed);
            self.read
                .entry(channel)
                .or_default()
                .insert(posting.name, (posting.body, listed.clone()));
            Some((posting.author, listed?))
        };
        postings.into_iter().flatten().filter_map(read).collect()
    }

    fn command(&self, verb: &str, rest: std::fmt::Arguments<'_>) -> String {
        // An IPv6 address has brackets, which a shell would expand.
        let quote = if self.directory.contains('[') { "'" } else { "" };
        format!("relaygrid {verb} --directory {quote}{}{quote} {rest}", self.directory)
    }

    fn channel_view(&self, summary: Summary) -> ChannelView {
        let Summary { id, world, name, owner, members, islands, degree, redundancy_lists, .. } =
            summary;
        let command = self.command("join", format_args!("id:{id}"));
        ChannelView {
            id: id.to_string(),
            world,
            name,
            owner,
            members,
            islands,
            degree,
            redundancy_lists,
            command,
        }
    }

    pub fn overview(&mut self) -> Overview {
        let view = self.node.view_directory(|directory| (directory.worlds(), summaries(directory)));
        let directory = view.is_some().then(|| self.directory.clone());
        let (worlds, summaries) = view.unwrap_or_default();
        let mut channels: BTreeMap<_, Vec<_>> =
            worlds.into_iter().map(|world| (world.name, Vec::new())).collect();
        let (mut auctions, mut feeds) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        self.read.retain(|id, _| summaries.iter().any(|summary| summary.id == *id));
        for summary in summaries {
            let listed = self.listed(summary.id);
            auctions.extend(self.auctions(summary.id, &listed));
            if summary.owner.is_some() {
                feeds
                    .entry((summary.world.clone(), summary.owner))
                    .or_default()
                    .push((summary.id, listed));
            }
            channels.entry(summary.world.clone()).or_default().push(self.channel_view(summary));
        }
        for of_one_world in channels.values_mut() {
            of_one_world.sort_by(|a, b| a.name.cmp(&b.name));
        }
        auctions.sort_by_key(|auction| auction.command.is_none());
        let (mut rows, mut partial) = (0, auctions.len() > MAX_AUCTIONS);
        auctions.truncate(MAX_AUCTIONS);
        let has_room = |feed: &FeedView| {
            rows += feed.topics.len();
            partial |= rows > MAX_TOPICS.1 || feed.topics.len() >= MAX_TOPICS.0;
            rows <= MAX_TOPICS.1
        };
        let feeds = feeds
            .values()
            .filter_map(|channels| self.feed(channels))
            .take_while(has_room)
            .collect();
        let worlds =
            channels.into_iter().map(|(name, channels)| WorldView { name, channels }).collect();
        Overview { directory, worlds, feeds, auctions, partial }
    }

    /// Of the channels that have one world and one owner.
    fn feed(&self, channels: &[(ChannelId, Vec<(PeerId, Listed)>)]) -> Option<FeedView> {
        let is_whole = |(_, listed): &(_, Listed)| matches!(*listed, Listed::Feed(count) if count <= channels.len());
        let (way_in, _) = channels.iter().find(|(_, listed)| listed.iter().any(is_whole))?;
        let specs = self.node.view_directory(|directory| {
            Vec::from_iter(channels.iter().filter_map(|(id, _)| directory.spec(*id)))
        })?;
        let feed = Feed::from_invitations(specs.iter().map(Invitation::new))?;
        let reported = channels.iter().flat_map(|channel| &channel.1).filter_map(|(_, listed)| {
            if let Listed::Topic(listed) = listed { Some(listed) } else { None }
        });
        let carried =
            reported.filter(|topic| feed.channels().any(|(category, _)| category.contains(topic)));
        let mut paths = std::collections::BTreeSet::from([Vec::new()]);
        for topic in feed
            .channels()
            .map(|(category, _)| category)
            .chain(carried)
            .filter(|topic| **topic != Topic::ROOT)
        {
            let levels: Vec<_> = topic.as_str().split('/').collect();
            paths.extend((1..=levels.len()).map(|depth| levels[..depth].to_vec()));
            if paths.len() >= MAX_TOPICS.0 {
                break;
            }
        }
        let view = |levels: Vec<&str>| {
            let topic = if levels.is_empty() { "/".into() } else { levels.join("/") };
            let quoted = shlex::try_quote(&topic)
                .ok()
                .filter(|_| crate::support::output::escape(&topic) == topic);
            let command = quoted.map(|topic| {
                self.command("feed subscribe", format_args!("-- id:{} {topic}", way_in))
            });
            TopicView {
                level: (*levels.last().unwrap_or(&"/")).into(),
                depth: levels.len(),
                command,
                topic,
            }
        };
        Some(FeedView {
            name: feed.name().into(),
            operator: feed.operator(),
            topics: paths.into_iter().map(view).collect(),
        })
    }

    fn auctions(&self, channel: ChannelId, listed: &[(PeerId, Listed)]) -> Vec<AuctionView> {
        let pictured: std::collections::HashSet<_> = listed
            .iter()
            .filter_map(
                |(_, listed)| if let Listed::Picture(id, _) = listed { Some(id) } else { None },
            )
            .collect();
        let view = |(monitor, listed): &(PeerId, Listed)| {
            let Listed::Auction(auction) = listed else { return None };
            let Auction { id, seller, listing, phase, high, sale, .. } = &**auction;
            let presence = |directory: &Directory| {
                Some((
                    directory.has_member(channel, *monitor),
                    directory.summary(channel)?.members > 0,
                ))
            };
            let (is_watched, has_members) = self.node.view_directory(presence)??;
            let next =
                high.map_or(Some(listing.minimum), |bid| bid.amount.checked_add(listing.increment));
            let bid = |amount| {
                self.command("auction bid", format_args!("id:{channel} {id} --amount {amount}"))
            };
            Some(AuctionView {
                id: id.to_string(),
                channel: channel.to_string(),
                item: listing.item.clone(),
                seller: *seller,
                minimum: listing.minimum,
                increment: listing.increment,
                state: match phase {
                    _ if !is_watched && sale.is_none() => "unwatched",
                    Phase::Scheduled => "scheduled",
                    Phase::Open => "open",
                    Phase::Going => "going",
                    Phase::Settled if high.is_some() => "sold",
                    Phase::Settled => "withdrawn",
                    Phase::Gone => "gone",
                    _ => "closing",
                },
                amount: high.map(|bid| bid.amount),
                bidder: high.map(|bid| bid.bidder),
                monitor: *monitor,
                picture: pictured.contains(id).then(|| format!("/pictures/{channel}/{id}")),
                receipt: sale.as_ref().map(ToString::to_string),
                command: next.filter(|_| has_members && *phase <= Phase::Going).map(bid),
            })
        };
        listed.iter().filter_map(view).collect()
    }

    pub fn channel(&mut self, id: ChannelId) -> Option<ChannelPage> {
        let look = |directory: &Directory| {
            Some((
                directory.summary(id)?,
                directory.shape(id)?,
                directory.findings(id)?,
                directory.spec(id)?,
            ))
        };
        let (mut summary, shape, findings, spec) = self.node.view_directory(look)??;
        summary.islands = shape
            .members
            .iter()
            .filter_map(|member| member.island)
            .max()
            .map_or(0, |last| last + 1);
        let (forks, breaches): (Vec<_>, Vec<_>) =
            findings.proofs.iter().partition(|proof| proof.is_fork());
        let view = |proof: &Proof, cause| EvictionView {
            peer: proof.offender(),
            cause,
            proof: Some(proof.to_string()),
        };
        let proved = forks.into_iter().map(|proof| view(proof, "fork"));
        let bans = Invitation::new(&spec)
            .charter()
            .map(|charter| charter.terms().bans)
            .unwrap_or_default();
        let ordered = findings
            .expelled
            .iter()
            .map(|&peer| (peer, "expelled"))
            .chain(bans.into_iter().map(|peer| (peer, "ban")));
        let alerts = findings.alerts.iter().map(|alert| AlertView {
            witness: alert.witness,
            accused: alert.accused,
            what: alert.violation.map_or(alert.note.clone(), |violation| violation.to_string()),
        });
        let listed = self.listed(id);
        Some(ChannelPage {
            channel: self.channel_view(summary),
            members: shape
                .members
                .iter()
                .map(|member| MemberView {
                    peer: member.peer,
                    nat: member.nat.to_string(),
                    island: member.island,
                })
                .collect(),
            links: shape
                .edges
                .iter()
                .map(|edge| LinkView { ends: edge.ends, relayed: edge.is_relayed })
                .collect(),
            evictions: proved
                .chain(ordered.map(|(peer, cause)| EvictionView { peer, cause, proof: None }))
                .collect(),
            unchecked_reports: breaches
                .into_iter()
                .map(|proof| view(proof, "reported breach"))
                .collect(),
            alerts: alerts.collect(),
            auctions: self.auctions(id, &listed),
            drawing: Drawing::of(&shape),
        })
    }

    pub fn picture(&mut self, channel: ChannelId, auction: AuctionId) -> Option<Picture> {
        self.listed(channel).into_iter().find_map(|(_, listed)| match listed {
            Listed::Picture(id, picture) if id == auction => Some(picture),
            _ => None,
        })
    }
}
