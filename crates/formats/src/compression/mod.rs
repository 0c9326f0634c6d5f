//! ClickHouse's checksummed frames, and the standard compressed streams of HTTP and of files.

mod blocks;
mod frames;
mod magic;
mod streams;

pub(crate) use blocks::{BlockMethod, check_block_size};
pub use frames::{FRAME_HEADER_SIZE, FrameMethod, decode_frame, frame_size, write_frames};
pub use magic::{MAGIC_BYTES, codec_by_magic, recognising};
pub use streams::{Codec, Encoder};
