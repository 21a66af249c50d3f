//! All of a node's links.

mod dialling;
mod links;
mod receiving;

pub use self::links::Links;
