//! Bytes to typed values and back, and nothing else.
//!
//! Every value has exactly one encoding, and decoding never panics. `docs/wire.md` is the format.

pub mod abilities;
pub mod bundle;
pub mod codec;
pub mod directory;
pub mod directory_values;
pub mod evidence;
pub mod frame;
pub mod guard;
pub mod message;
pub mod nat;
pub mod overlay;
pub mod packet;
pub mod relay;
pub mod ring;
pub mod roster;
pub mod stamp;
pub mod stun;
pub mod text;
pub mod violation;

/// The version of everything in this module.
pub const VERSION: u8 = 1;
