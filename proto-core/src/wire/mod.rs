//! Bytes to typed values and back, and nothing else. There is no state here.
//!
//! Every value has exactly one encoding, and decoding never panics. `docs/wire.md` is the format. From the outside in:
//! a datagram is a [`packet`], an encrypted packet holds [`frame`]s, and frames carry [`message`]s, which the other files
//! define for one part each. Start at [`codec`], whose macros declare them.

pub mod abilities;
pub mod broadcast;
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
pub mod ring;
pub mod roster;
pub mod stamp;
pub mod stun;
pub mod text;
pub mod violation;

pub use self::packet::VERSION;
