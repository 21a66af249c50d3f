//! How a channel is named and described.

use alloc::{string::String, vec::Vec};
use core::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use zeroize::Zeroizing;

use super::{
    channel_rules::{BroadcastRules, ConnectionRule, MAX_NAME, NeighbourRules, Priority, is_name},
    charter::Charter,
    error::{GuardError, JoinError},
    portal_ports,
    private_id::PrivateId,
    rate_limit::RateLimit,
    rule::{Rule, RuleName},
    terms::Terms,
    ticket::Credential,
};
use crate::{
    base::{
        contact::Contact,
        error::RangeError,
        hash::{hash, shorten},
        identity::{Identity, PeerId},
        ids::ChannelId,
        route::{canonical, is_dialable},
        secret::Secret,
    },
    wire::directory::ChannelDescription,
};
const MAX_PORTALS: u64 = 32;
const MAX_PORTAL_HOSTS: u64 = 8;

/// Which channel to join, through whom, and by what rules.
///
/// All members should use the same broadcast rules. The rules for neighbours are each member's own.
#[derive(Clone, Debug)]
pub struct ChannelSpec {
    pub(crate) application: String,
    pub(crate) instance: String,
    pub(crate) parent: Option<ChannelId>,
    pub(crate) secret: Option<Secret>,
    pub(crate) charter: Option<Charter>,
    pub(crate) credential: Option<Credential>,
    pub(crate) rule: Option<Rule>,
    /// What an invitation says that the rule is.
    pub(crate) expected_rule: Option<RuleName>,
    pub(crate) portals: Vec<SocketAddr>,
    pub(crate) portal_hosts: Vec<IpAddr>,
    pub(crate) known_members: Vec<Contact>,
    pub(crate) directory: Option<Contact>,
    pub(crate) is_listed: bool,
    pub(crate) linking: NeighbourRules,
    pub(crate) rules: BroadcastRules,
    pub(crate) rate_limit: Option<RateLimit>,
    pub(crate) priority: Priority,
    pub(crate) defers_checks: bool,
}

impl ChannelSpec {
    /// The channel `instance` of `application`. Names are compared byte for byte.
    pub fn new(application: impl Into<String>, instance: impl Into<String>) -> Self {
        Self {
            application: application.into(),
            instance: instance.into(),
            parent: None,
            secret: None,
            charter: None,
            credential: None,
            rule: None,
            expected_rule: None,
            portals: Vec::new(),
            portal_hosts: Vec::new(),
            known_members: Vec::new(),
            directory: None,
            is_listed: false,
            linking: NeighbourRules {
                degree: 6,
                min_degree: 0,
                rule: ConnectionRule::default(),
                ceiling: Duration::from_secs(3),
                may_be_forced: true,
                seeks_islands: true,
            },
            rules: BroadcastRules { redundancy_lists: true, latest_hop_limit: None },
            rate_limit: None,
            priority: Priority::default(),
            defers_checks: false,
        }
    }

    /// A channel inside another, such as a team in a game. The node must be in `parent`, where the
    /// sub-channel is listed and its members are found, so it needs no portal.
    pub fn sub_channel(parent: ChannelId, name: impl Into<String>) -> Self {
        Self { parent: Some(parent), ..Self::new("sub-channel", name) }
    }

    /// Adds a node to join through: a member, or any node of the same ring. With no portal, the
    /// node founds the channel.
    pub fn portal(mut self, addr: SocketAddr) -> Self {
        let addr = canonical(addr);
        if !self.portals.contains(&addr) {
            self.portals.push(addr);
        }
        self
    }

    /// Adds several [portals](Self::portal), up to 32 in all.
    pub fn portals(self, addrs: impl IntoIterator<Item = SocketAddr>) -> Self {
        addrs.into_iter().fold(self, Self::portal)
    }

    /// Adds a portal of which only the host is known, up to 8 in all. It is looked for on the
    /// channel's [ports](Self::ports).
    pub fn portal_host(mut self, ip: IpAddr) -> Self {
        if !self.portal_hosts.contains(&ip.to_canonical()) {
            self.portal_hosts.push(ip.to_canonical());
        }
        self
    }

    /// Gives back what [`Node::known_members`](crate::Node::known_members) returned in an earlier
    /// run. The first 48 are tried alongside the portals. With no portal, the node founds the
    /// channel if none of them lets it in within 6 s.
    pub fn known_members(mut self, members: impl IntoIterator<Item = Contact>) -> Self {
        self.known_members.extend(members);
        self
    }

    /// Names a [directory](crate::directory) to find members through, to report links to, and to obey. One that the
    /// charter names goes first. A node that has no portal founds the channel if the directory knows of no
    /// member, or does not answer within 2 s.
    pub fn directory(self, directory: Contact) -> Self {
        Self { directory: Some(directory), ..self }
    }

    /// Makes the channel private, with a secret of 16 to 1,024 random bytes. Members prove it to each
    /// other without sending it, their addresses are stored in the ring encrypted, and portals are asked
    /// only for the way into the ring. Its sub-channels are private too.
    pub fn secret(self, secret: &[u8]) -> Self {
        Self { secret: Some(Secret(Zeroizing::new(secret.to_vec()))), ..self }
    }

    /// Gives the channel an owner and its first charter. The owner is part of the channel's id, and the
    /// charter's degree and broadcast rules replace those here. Set any secret first.
    pub fn owned(self, owner: &Identity, terms: Terms) -> Result<Self, GuardError> {
        let channel = self.owned_id(owner.peer_id());
        Ok(self.charter(Charter::sign(channel, owner, 1, terms, |_| Vec::new())?))
    }

    /// Joins an owned channel with any version of its charter, such as one that was saved.
    pub fn charter(self, charter: Charter) -> Self {
        Self { charter: Some(charter), ..self }
    }

    /// Sets the rule that every origin must keep. It is part of the channel's id.
    pub fn rule(self, rule: Rule) -> Self {
        Self { rule: Some(rule), ..self }
    }

    /// How many neighbours to keep: 3 to 32, and 6 by default.
    pub fn degree(mut self, degree: usize) -> Self {
        self.linking.degree = degree;
        self
    }

    /// With fewer neighbours than this, the member forces a connection even for a single hole,
    /// and so passes the hole to another. By default it forces only when it has two.
    pub fn min_degree(mut self, min_degree: usize) -> Self {
        self.linking.min_degree = min_degree;
        self
    }

    /// How to choose among offers.
    pub fn connection_rule(mut self, rule: ConnectionRule) -> Self {
        self.linking.rule = rule;
        self
    }

    /// The longest round trip that a neighbour may have (3 s). A slower peer is not taken, and a
    /// neighbour that stays slower for about a minute is dropped.
    pub fn response_ceiling(mut self, ceiling: Duration) -> Self {
        self.linking.ceiling = ceiling;
        self
    }

    /// Whether a member with holes may demand one of this member's edges (it may, once a second).
    /// One that is refused is given an edge found by a random walk.
    pub fn forced_connections(mut self, allowed: bool) -> Self {
        self.linking.may_be_forced = allowed;
        self
    }

    /// Whether this member now and then visits others to find islands (it does). Without that, only a
    /// directory joins them.
    pub fn island_search(mut self, on: bool) -> Self {
        self.linking.seeks_islands = on;
        self
    }

    /// Whether this member puts itself on the channel's [roster](crate::Event::Roster). By
    /// default it does not.
    pub fn roster(self, is_listed: bool) -> Self {
        Self { is_listed, ..self }
    }

    /// Whether a neighbour that sends duplicates is told to stop (the default). With `false`,
    /// every message floods every link.
    pub fn redundancy_lists(mut self, on: bool) -> Self {
        self.rules.redundancy_lists = on;
        self
    }

    /// How many hops a [latest](crate::Node::publish_latest) value travels. By default it reaches
    /// everyone.
    pub fn latest_hop_limit(mut self, hops: u8) -> Self {
        self.rules.latest_hop_limit = Some(hops);
        self
    }

    /// How fast each key may publish, unless the charter says. By default there is no limit.
    pub fn rate_limit(self, rate_limit: RateLimit) -> Self {
        Self { rate_limit: Some(rate_limit), ..self }
    }

    /// How urgent what this member sends and forwards in the channel is, beside its other traffic.
    pub fn priority(self, priority: Priority) -> Self {
        Self { priority, ..self }
    }

    /// Whether messages that come straight from their origin are delivered before their signatures are
    /// checked. By default they are not.
    ///
    /// The link vouches for such messages, and one check then covers all that came in the last 100 ms,
    /// or 200 ms before a silence. At 60 messages a second, that saves most of the work of receiving.
    /// For that moment a cheat leaves no proof: if the check fails, this member alone evicts it, with
    /// [`Cause::BadSignature`](crate::Cause::BadSignature) and the first message in doubt. A cheat can
    /// also spoil the signatures that are skipped. If a proof would need one of those, the member likewise
    /// evicts the cheat alone. Latest values, and whatever this member passes on, are always checked.
    pub fn deferred_checks(self, on: bool) -> Self {
        Self { defers_checks: on, ..self }
    }

    /// The id that [`Node::join`](crate::Node::join) will return.
    pub fn id(&self) -> ChannelId {
        match &self.rule {
            Some(rule) => rule.channel(self.unruled_id()),
            None => self.unruled_id(),
        }
    }

    /// What a directory knows the channel by: its id, unless it is private.
    pub fn directory_id(&self) -> ChannelId {
        ChannelDescription::of(self, self.private_id().as_ref()).key()
    }

    /// The directory that the charter names, or else the one that was [named here](Self::directory).
    pub fn chosen_directory(&self) -> Option<Contact> {
        let in_charter = self.charter.as_ref().and_then(|charter| charter.articles().directory);
        in_charter.or(self.directory)
    }

    /// The id that the channel would have without its rule.
    pub(crate) fn unruled_id(&self) -> ChannelId {
        match &self.charter {
            Some(charter) => self.owned_id(charter.owner()),
            None => self.unowned_id(),
        }
    }

    fn owned_id(&self, owner: PeerId) -> ChannelId {
        self.unowned_id().owned_by(owner)
    }

    pub(crate) fn private_id(&self) -> Option<PrivateId> {
        self.secret.as_ref().map(|secret| PrivateId::new(self.id(), &secret.0))
    }

    /// The id that the channel would have without its rule and its owner.
    pub(crate) fn unowned_id(&self) -> ChannelId {
        let open_id = match self.parent {
            Some(parent) => parent.sub_channel(&self.instance),
            None => ChannelId::named(&self.application, &self.instance),
        };
        match &self.secret {
            Some(secret) => {
                ChannelId(shorten(&hash("relaygrid 1 private channel", &[&open_id.0, &secret.0])))
            }
            None => open_id,
        }
    }

    /// The ports that follow from the channel's name. A portal that others know
    /// [only by its host](Self::portal_host) listens on the first that is free.
    pub fn ports(&self) -> [u16; portal_ports::DEPTH] {
        portal_ports::order(self.id())
    }

    /// Whether [`Node::join`](crate::Node::join) would find anything wrong with the description itself.
    pub fn check(&self) -> Result<(), JoinError> {
        if !is_name(&self.application) || !is_name(&self.instance) {
            return Err(JoinError::Name { limit: MAX_NAME });
        }
        if self.secret.as_ref().is_some_and(|secret| !(16..=1024).contains(&secret.0.len())) {
            return Err(JoinError::Secret);
        }
        if self.charter.as_ref().is_some_and(|charter| charter.id() != self.unruled_id()) {
            return Err(JoinError::Charter);
        }
        self.check_rule()?;
        self.check_portals()?;
        self.linking.check()?;
        self.rules.check()?;
        if let Some(rate_limit) = self.rate_limit {
            rate_limit.check()?;
        }
        Ok(())
    }

    fn check_rule(&self) -> Result<(), JoinError> {
        if let Some(expected) = &self.expected_rule {
            let is_given = self
                .rule
                .is_some_and(|rule| rule.name == expected.name && rule.version == expected.version);
            if !is_given {
                return Err(JoinError::Rule {
                    name: expected.name.clone(),
                    version: expected.version,
                });
            }
        }
        if let Some(rule) = &self.rule {
            rule.check()?;
        }
        Ok(())
    }

    fn check_portals(&self) -> Result<(), JoinError> {
        let hosts = self.portal_hosts.iter().map(|&ip| SocketAddr::new(ip, self.ports()[0]));
        let directory = self.directory.map(|directory| directory.addr);
        for addr in self.portals.iter().copied().chain(hosts).chain(directory) {
            if !is_dialable(addr) {
                return Err(JoinError::Portal(addr));
            }
        }
        RangeError::check("the number of portals", self.portals.len(), 0, MAX_PORTALS)?;
        let host_count = self.portal_hosts.len();
        RangeError::check("the number of portal hosts", host_count, 0, MAX_PORTAL_HOSTS)?;
        Ok(())
    }
}
