//! A channel's events, as lines for people and for scripts.

use std::collections::BTreeSet;

use anyhow::Result;
use relaygrid_tokio::{
    Alert, Cause, Charter, Event, Message, PeerId, Status,
    directory::{Fate, News},
};
use serde_json::{Value, json};

use super::output;

pub fn print(event: &Event, json: bool) -> Result<()> {
    print_in(None, event, json)
}

/// With the name of the channel, for a command that has several.
pub fn print_in(channel: Option<&str>, event: &Event, json: bool) -> Result<()> {
    let prefix = channel.map(|name| format!("{name}: ")).unwrap_or_default();
    if json && let Some(mut object) = to_json(event) {
        if let Some(name) = channel {
            object["channel"] = name.into();
        }
        output::data(object)?;
    }
    let text = String::from_utf8_lossy;
    match event {
        Event::Message(message) | Event::Latest(message) if !json => {
            output::data(format_args!("{:.8}: {}", message.origin, text(&message.payload)))?
        }
        Event::Direct(direct) if !json => {
            output::data(format_args!("{:.8} to you: {}", direct.from, text(&direct.payload)))?
        }
        Event::Roster(peers) if !json => {
            let names: Vec<_> = peers.iter().map(|peer| format!("{peer:.8}")).collect();
            output::status(format_args!("on the roster: {}", names.join(" ")));
        }
        Event::Gap(gap) => {
            output::status(format_args!(
                "{prefix}missed messages {} to {} from {:.8}",
                gap.first, gap.last, gap.origin
            ));
        }
        Event::Evicted(eviction) => {
            let doubt = eviction
                .doubt_from
                .map(|(_, seq)| format!("; its messages from {seq} on do not count"));
            output::status(format_args!(
                "evicted {} ({}){}",
                eviction.peer,
                cause(&eviction.cause),
                doubt.unwrap_or_default()
            ));
        }
        Event::Alert(alert) if !json => {
            let what =
                alert.violation.map_or(alert.note.clone(), |violation| violation.to_string());
            output::status(format_args!(
                "{:.8} accuses {:.8}: {what}",
                alert.witness, alert.accused
            ));
        }
        Event::Charter(charter) if !json => {
            output::status(format_args!("charter version {}", charter.version()))
        }
        Event::FloorAsked(peer) if !json => {
            output::status(format_args!("{peer} asks for the floor"))
        }
        Event::Floor { peer, through, .. } if !json => {
            output::status(format_args!("{peer:.8} has the floor up to its message {through}"))
        }
        Event::Directory(news) => output::status(format_args!("{prefix}{}", describe(*news).1)),
        Event::Status(status) => output::status(format_args!("{prefix}{status}")),
        Event::Conflict(peer) => {
            output::status(format_args!("two running nodes use the key {peer}; give each its own"));
        }
        Event::OriginRefused(peer) => {
            output::status(format_args!("dropping {peer:.8}: too many senders; raise max_origins"));
        }
        _ => {}
    }
    Ok(())
}

fn cause(cause: &Cause) -> &'static str {
    match cause {
        Cause::Proof(proof) if proof.is_fork() => "fork",
        Cause::Proof(_) => "breach",
        Cause::Ban => "ban",
        Cause::Directory => "directory",
        Cause::BadSignature => "signature",
        _ => "quorum",
    }
}

fn describe(news: News) -> (Value, String) {
    let object = |kind: &str| json!({"event": "directory", "news": kind});
    let (mut object, details, line) = match news {
        News::Listed => (object("listed"), json!({}), "listed in the directory".into()),
        News::Unlisted(why) => {
            (object("unlisted"), json!({"detail": why.to_string()}), format!("not listed: {why}"))
        }
        News::Checked(peer, fate) => {
            let (fate, line) = match fate {
                Fate::Alive => ("alive", "is alive; only the link is dead"),
                Fate::Gone => ("gone", "does not answer the directory either"),
                _ => ("unknown", "is not known to the directory"),
            };
            (object("checked"), json!({"peer": peer, "fate": fate}), format!("{peer:.8} {line}"))
        }
        News::Ordered { degree, redundancy_lists, .. } => {
            let line = format!(
                "the directory orders degree {degree}, with redundancy lists {}",
                if redundancy_lists { "on" } else { "off" }
            );
            (
                object("ordered"),
                json!({"degree": degree, "redundancy_lists": redundancy_lists}),
                line,
            )
        }
        _ => (object("other"), json!({}), format!("{news:?}")),
    };
    merge(&mut object, &details);
    (object, line)
}

pub fn merge(object: &mut Value, details: &Value) {
    for (key, value) in details.as_object().into_iter().flatten() {
        object[key] = value.clone();
    }
}

pub fn alert_json(alert: &Alert) -> Value {
    let violation = alert.violation.map(|violation| violation.to_string());
    json!({"event": "alert", "witness": alert.witness, "accused": alert.accused, "violation": violation, "note": alert.note})
}

fn ids(peers: &[PeerId]) -> Value {
    peers.iter().map(PeerId::to_string).collect()
}

pub fn with_payload(mut object: Value, payload: &[u8]) -> Value {
    match str::from_utf8(payload) {
        Ok(text) => object["text"] = text.into(),
        Err(_) => object["base64"] = data_encoding::BASE64.encode(payload).into(),
    }
    object
}

fn to_json(event: &Event) -> Option<Value> {
    let message = |kind: &str, Message { origin, epoch, seq, payload, .. }: &Message| {
        let (origin, epoch) = (origin.to_string(), epoch.to_string());
        with_payload(json!({"event": kind, "origin": origin, "epoch": epoch, "seq": seq}), payload)
    };
    Some(match event {
        Event::Message(received) => message("message", received),
        Event::Latest(received) => message("latest", received),
        Event::Direct(direct) => with_payload(
            json!({"event": "direct", "from": direct.from.to_string()}),
            &direct.payload,
        ),
        Event::Gap(gap) => json!({
            "event": "gap",
            "origin": gap.origin.to_string(),
            "epoch": gap.epoch.to_string(),
            "first": gap.first,
            "last": gap.last,
        }),
        Event::Neighbours(peers) => json!({"event": "neighbours", "peers": ids(peers)}),
        Event::Relayed(peers) => json!({"event": "relayed", "peers": ids(peers)}),
        Event::Roster(peers) => json!({"event": "roster", "peers": ids(peers)}),
        Event::SubChannels(all) => {
            let all = all.iter().map(
                |sub_channel| json!({"name": sub_channel.name, "peers": ids(&sub_channel.members)}),
            );
            json!({"event": "sub-channels", "channels": all.collect::<Value>()})
        }
        Event::Status(status) => {
            let name = match status {
                Status::FullyConnected => "fully-connected",
                Status::PartlyConnected => "partly-connected",
                Status::Alone => "alone",
                Status::Excluded(_) => "excluded",
                _ => "seeking",
            };
            json!({"event": "status", "status": name, "detail": status.to_string()})
        }
        Event::Evicted(eviction) => json!({
            "event": "evicted",
            "peer": eviction.peer.to_string(),
            "cause": cause(&eviction.cause),
            "epoch": eviction.doubt_from.map(|(epoch, _)| epoch.to_string()),
            "doubt_from": eviction.doubt_from.map(|(_, seq)| seq),
        }),
        Event::Alert(alert) => alert_json(alert),
        Event::Directory(news) => describe(*news).0,
        Event::Charter(charter) => json!({"event": "charter", "charter": charter_json(charter)}),
        Event::FloorAsked(peer) => json!({"event": "floor-asked", "peer": peer.to_string()}),
        Event::Floor { peer, through, .. } => {
            json!({"event": "floor", "peer": peer.to_string(), "through": through})
        }
        Event::Conflict(peer) => json!({"event": "conflict", "peer": peer.to_string()}),
        Event::OriginRefused(peer) => json!({"event": "origin-refused", "peer": peer.to_string()}),
        _ => return None,
    })
}

pub fn charter_json(charter: &Charter) -> Value {
    let (terms, ids) = (charter.terms(), |peers: &BTreeSet<PeerId>| {
        Value::from_iter(peers.iter().map(PeerId::to_string))
    });
    json!({
        "version": charter.version(),
        "owner": charter.owner().to_string(),
        "degree": terms.degree,
        "flood": !terms.redundancy_lists,
        "invited_only": terms.is_invited_only,
        "spectators": terms.has_spectators,
        "sub_channel_roles": terms.has_roles_in_sub_channels,
        "one_epoch": terms.has_one_epoch_per_key,
        "first_release": terms.admits_first_release,
        "rate_limit": terms.rate_limit.map(|limit| {
            json!({"messages": limit.messages, "bytes": limit.bytes, "burst_secs": limit.burst_secs})
        }),
        "quorum": terms.quorum,
        "closed": terms.is_closed,
        "directory": terms.directory.map(|directory| directory.to_string()),
        "participants": ids(&terms.participants),
        "moderators": ids(&terms.moderators),
        "bans": ids(&terms.bans),
    })
}
