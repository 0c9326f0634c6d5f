//! ClickHouse's checksummed frames, and the standard compressed streams of HTTP and of files.

mod frames;
mod streams;

pub use frames::{FRAME_HEADER_SIZE, FrameMethod, decode_frame, frame_size, write_frames};
pub use streams::{Codec, Encoder};
