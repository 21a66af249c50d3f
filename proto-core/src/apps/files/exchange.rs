//! Fetching pieces from neighbours, and serving theirs. No part is asked of two neighbours at once.

use alloc::{
    collections::{BTreeMap, BTreeSet},
    vec::Vec,
};

use tracing::debug;

use super::super::{access::Access, format::Payload};
use super::{
    manifest::FileId,
    message::{FileMessage, Part},
    neighbour::Neighbour,
    store::Store,
    transfer_table::TransferTable,
};
use crate::{Bytes, ChannelId, Instant, PeerId, PublishError};

#[derive(Default)]
pub struct Exchange {
    neighbours: BTreeMap<PeerId, Neighbour>,
}

impl Exchange {
    /// A peer's state, which is new if the peer was not known as a neighbour.
    pub fn neighbour(&mut self, now: Instant, peer: PeerId) -> &mut Neighbour {
        self.neighbours.entry(peer).or_insert_with(|| Neighbour::new(now, peer))
    }

    pub fn set_neighbours(&mut self, now: Instant, peers: &[PeerId]) {
        self.neighbours.retain(|peer, _| peers.contains(peer));
        for &peer in peers {
            self.neighbour(now, peer);
        }
    }

    /// Has every neighbour told how much of these files we have.
    pub fn advertise(&mut self, files: &BTreeSet<FileId>) {
        for neighbour in self.neighbours.values_mut() {
            neighbour.advertise(files);
        }
    }

    fn asked(&self) -> impl Iterator<Item = Part> {
        self.neighbours.values().flat_map(|neighbour| neighbour.asked.iter().copied())
    }

    pub fn is_fetching(&self, file: FileId) -> bool {
        self.asked().any(|part| part.file == file)
    }

    /// Whether time alone can change anything.
    pub fn is_waiting(&self, now: Instant) -> bool {
        self.neighbours.values().any(|neighbour| neighbour.is_waiting(now))
    }

    /// Asks each neighbour for what it has and nobody has been asked for.
    pub fn fetch<S: Store>(
        &mut self,
        now: Instant,
        table: &TransferTable<S>,
        wants_new_files: bool,
    ) {
        let mut asked: BTreeSet<Part> = self.asked().collect();
        for neighbour in self.neighbours.values_mut() {
            neighbour.handle_timeout(now);
            for part in choose_parts(now, neighbour, table, wants_new_files, &mut asked) {
                neighbour.ask(now, part);
            }
        }
    }

    /// Sends each neighbour up to `budget` messages that it is due. Returns whether there may be more.
    pub fn serve<S: Store>(
        &mut self,
        node: &mut dyn Access,
        channel: ChannelId,
        table: &mut TransferTable<S>,
        budget: usize,
    ) -> bool {
        let now = node.now();
        let mut has_more = false;
        'neighbours: for (&peer, neighbour) in &mut self.neighbours {
            for _ in 0..budget {
                let Some(payload) = next_payload(now, neighbour, table) else {
                    continue 'neighbours;
                };
                match node.send_to(channel, peer, payload) {
                    Ok(()) => {}
                    Err(PublishError::Full(payload)) => {
                        neighbour.parked = Some(payload);
                        continue 'neighbours;
                    }
                    Err(error) => {
                        debug!(?peer, %error, "dropped our message about files: it was refused")
                    }
                }
            }
            has_more = true;
        }
        has_more
    }
}

/// Fills the neighbour's window with parts that it claims and that are not in `asked`, and adds them there.
fn choose_parts<S: Store>(
    now: Instant,
    neighbour: &Neighbour,
    table: &TransferTable<S>,
    wants_new_files: bool,
    asked: &mut BTreeSet<Part>,
) -> Vec<Part> {
    let window = neighbour.free_window(now);
    let mut chosen = Vec::new();
    for (&file, &prefix) in neighbour.claims() {
        if chosen.len() == window {
            break;
        }
        if let Some(transfer) = table.transfers.get(&file) {
            for piece in transfer.wanted(now, prefix) {
                let part = Part::piece(file, piece);
                if asked.insert(part) {
                    chosen.push(part);
                }
                if chosen.len() == window {
                    break;
                }
            }
        } else if wants_new_files && !table.knows(file) {
            let part = Part::manifest(file);
            if asked.insert(part) {
                chosen.push(part);
            }
        }
    }
    chosen
}

/// What a neighbour is sent next: what was parked, our own messages, news of our files, then what it asked for.
fn next_payload<S: Store>(
    now: Instant,
    neighbour: &mut Neighbour,
    table: &mut TransferTable<S>,
) -> Option<Bytes> {
    if let Some(payload) = neighbour.parked.take() {
        return Some(payload);
    }
    if let Some(message) = neighbour.poll_message(now) {
        return Some(message.to_payload(&[]));
    }
    while let Some(file) = neighbour.unadvertised.pop_first() {
        if let Some(transfer) = table.transfers.get(&file) {
            return Some(transfer.advertisement().to_payload(&[]));
        }
    }
    let Part { file, piece } = neighbour.requests.pop_front()?;
    let answer = match piece {
        Some(piece) => table.piece_payload(file, piece),
        None => table.manifest_payload(file),
    };
    Some(answer.unwrap_or_else(|| FileMessage::Lacks(file).to_payload(&[])))
}
