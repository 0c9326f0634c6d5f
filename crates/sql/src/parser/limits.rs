//! Bounds on the parser's work and on the tree that it builds.

use hothouse_core::Settings;

/// How many levels of ClickHouse's tree a call and a SELECT take, so that `max_ast_depth` means the same.
pub const CALL_LEVELS: usize = 2;
pub const SELECT_LEVELS: usize = 6;

pub struct Limits {
    pub size: usize,
    pub nesting: usize,
    pub height: usize,
    pub nodes: usize,
}

impl Limits {
    /// No setting goes past these: cloning, comparing and dropping a tree recurse on the caller's stack.
    pub const MAX: Self = Self { size: usize::MAX, nesting: 5000, height: 2000, nodes: 1_000_000 };

    pub fn of(settings: &Settings) -> Self {
        let limit = |setting: u64, max: usize| if setting == 0 { max } else { max.min(setting as usize) };
        Self {
            size: limit(settings.max_query_size, Self::MAX.size),
            nesting: limit(settings.max_parser_depth, Self::MAX.nesting),
            height: limit(settings.max_ast_depth, Self::MAX.height),
            nodes: limit(settings.max_ast_elements, Self::MAX.nodes),
        }
    }
}
