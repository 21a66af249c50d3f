//! What a node that is not in the channel answers, so that nobody waits for it.

use crate::wire::overlay::{EdgeMessage, OverlayMessage, Standing};

/// The refusal that `message` gets, if its sender waits for an answer.
pub fn answer(message: &OverlayMessage) -> Option<OverlayMessage> {
    match message {
        OverlayMessage::Hello { portal, .. } => {
            Some(OverlayMessage::Answer { portal: *portal, standing: Standing::Absent })
        }
        OverlayMessage::Edge { message } => answer_about_edge(message).map(Into::into),
        _ => None,
    }
}

fn answer_about_edge(message: &EdgeMessage) -> Option<EdgeMessage> {
    Some(match *message {
        EdgeMessage::Offer { other } => EdgeMessage::Decline { other: other.peer, again: false },
        EdgeMessage::Reserve { seeker } => EdgeMessage::Release { seeker },
        EdgeMessage::Request { .. } => EdgeMessage::Refuse,
        EdgeMessage::Accept => EdgeMessage::Unlink,
        _ => return None,
    })
}

/// Whether `message` is one that [`answer`] can give.
pub fn is_answer(message: &OverlayMessage) -> bool {
    use EdgeMessage::{Decline, Refuse, Release, Unlink};
    matches!(
        message,
        OverlayMessage::Answer { standing: Standing::Absent, .. }
            | OverlayMessage::Edge { message: Decline { .. } | Release { .. } | Refuse | Unlink }
    )
}
