//! The values that programs give to a node and get from it. None of them is a state machine.

pub mod channel_description;
pub mod channel_rules;
pub mod channel_spec;
pub mod charter;
pub mod config;
pub mod directory;
pub mod error;
pub mod event;
pub mod eviction;
pub mod exclusion;
pub mod invitation;
pub mod later_terms;
pub mod nat;
pub mod portal_ports;
pub mod private_id;
pub mod proof;
pub mod ranking;
pub mod rate_limit;
pub mod rule;
pub mod stats;
pub mod terms;
pub mod ticket;
