//! The filters that the templates use.

use crate::support::output::escape;

/// Users' text, with no character that could move or hide what is around it. Markup is escaped after this.
#[askama::filter_fn]
pub fn plain(text: impl std::fmt::Display, _: &dyn askama::Values) -> askama::Result<String> {
    Ok(escape(&text.to_string()).into())
}

/// The start of a peer's id.
#[askama::filter_fn]
pub fn short(peer: impl std::fmt::Display, _: &dyn askama::Values) -> askama::Result<String> {
    Ok(peer.to_string().chars().take(8).collect())
}
