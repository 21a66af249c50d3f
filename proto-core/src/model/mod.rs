//! The values that programs give to a node and get from it. None of them is a state machine.
//!
//! A value is checked where it is made or read from text, so the layers that use it need not check it again. The one
//! exception is a [`proof::Proof`], which needs the channel's rule and so is checked by its own method. Start at
//! [`channel_spec`] for what goes in, and at [`event`] for what comes out.

mod admission;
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
