//! A channel's description as a directory knows it.
//!
//! The directory works the id out for itself, so nobody can list one channel under another's name or owner.

use alloc::boxed::Box;

use super::{
    channel_rules::{BroadcastRules, MAX_NAME, check_degree, is_name},
    channel_spec::ChannelSpec,
    charter::Charter,
    private_id::PrivateId,
    rule::RuleName,
};
use crate::{
    base::{
        hash::{hash, shorten},
        ids::ChannelId,
    },
    wire::directory::{ChannelDescription, Naming},
};

impl ChannelDescription {
    /// `private_id` is the channel's own or the one that it inherits.
    pub(crate) fn of(spec: &ChannelSpec, private_id: Option<&PrivateId>) -> Self {
        let naming = if private_id.is_none() && spec.parent.is_none() {
            Naming::Open { application: spec.application.clone(), instance: spec.instance.clone() }
        } else {
            Naming::Hidden {
                unowned: spec.unowned_id(),
                token: private_id.map_or([0; 16], PrivateId::token),
            }
        };
        Self {
            naming,
            charter: spec.charter.as_ref().map(|charter| Box::new(charter.articles().clone())),
            rule: spec.rule.map(|rule| rule.id()),
            degree: spec.linking.degree.try_into().unwrap_or(u8::MAX),
            redundancy_lists: spec.rules.redundancy_lists,
            latest_hop_limit: spec.rules.latest_hop_limit,
        }
    }

    /// The world and the channel's name in it.
    pub(crate) fn names(&self) -> Option<(&str, &str)> {
        match &self.naming {
            Naming::Open { application, instance } => Some((application, instance)),
            Naming::Hidden { .. } => None,
        }
    }

    pub(crate) fn unruled(&self) -> ChannelId {
        let unowned = match &self.naming {
            Naming::Open { application, instance } => ChannelId::named(application, instance),
            Naming::Hidden { unowned, .. } => *unowned,
        };
        self.charter.as_ref().map_or(unowned, |charter| unowned.owned_by(charter.owner))
    }

    pub(crate) fn id(&self) -> ChannelId {
        match &self.rule {
            Some(rule) => rule.channel(self.unruled()),
            None => self.unruled(),
        }
    }

    /// What the directory files it under. A private channel's id is in its proofs, so that must not be enough.
    pub(crate) fn key(&self) -> ChannelId {
        match &self.naming {
            Naming::Open { .. } => self.id(),
            Naming::Hidden { token, .. } => {
                ChannelId(shorten(&hash("relaygrid 1 directory key", &[&self.id().0, token])))
            }
        }
    }

    /// The degree and the broadcast rules, before any orders.
    pub(crate) fn rules(&self) -> (u8, BroadcastRules) {
        let Self { degree, redundancy_lists, latest_hop_limit, .. } = *self;
        let own = (degree, BroadcastRules { redundancy_lists, latest_hop_limit });
        self.charter.as_ref().map_or(own, |charter| (charter.degree, charter.rules()))
    }

    /// Its charter if it has one, or `None` if anything is wrong with it.
    pub(crate) fn check(&self) -> Option<Option<Charter>> {
        let is_sound = self.names().is_none_or(|(world, name)| is_name(world) && is_name(name))
            && self.rule.as_ref().is_none_or(|rule| rule.name.len() <= MAX_NAME)
            && check_degree(self.degree.into()).is_ok()
            && self.latest_hop_limit != Some(0);
        if !is_sound {
            return None;
        }
        let Some(articles) = &self.charter else { return Some(None) };
        Charter::verified(self.unruled(), (**articles).clone()).map(Some)
    }

    /// What to join it with, unless it is hidden.
    pub(crate) fn spec(&self, charter: Option<Charter>) -> Option<ChannelSpec> {
        let (world, name) = self.names()?;
        let (degree, rules) = self.rules();
        let expected_rule = self
            .rule
            .as_ref()
            .map(|rule| RuleName { name: rule.name.clone(), version: rule.version });
        Some(ChannelSpec {
            charter,
            expected_rule,
            rules,
            ..ChannelSpec::new(world, name).degree(degree.into())
        })
    }
}
