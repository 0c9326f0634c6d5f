//! States as bytes.
//!
//! A [`Layout`] says how each row of what `States::save` gives is written. It is a stored format: a change
//! to a layout, or to the meaning of a saved value, needs a new version and a reader for the old one.

mod decode;
mod encode;
mod layout;

pub use layout::{Layout, Length};
