//! Bounds on the parser's work and on the tree that it builds.

use hothouse_core::{Result, Settings, bail};

use super::Parser;

/// How many levels of ClickHouse's tree a call and a SELECT take, so that `max_ast_depth` means the same.
pub const CALL_LEVELS: usize = 2;
pub const SELECT_LEVELS: usize = 6;

pub struct Limits {
    pub size: usize,
    nesting: usize,
    height: usize,
    nodes: usize,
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

#[derive(Clone, Copy, Default)]
pub struct Usage {
    nesting: usize,
    /// The height of the tallest tree built so far at this level of nesting.
    height: usize,
    nodes: usize,
}

impl Parser<'_> {
    /// Parses a subtree. Every cycle in the grammar passes through here.
    pub fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.usage.nesting >= self.limits.nesting {
            let limit = self.limits.nesting;
            bail!(
                TooDeepRecursion,
                "Maximum parse depth ({limit}) exceeded. Consider raising max_parser_depth"
            );
        }
        self.usage.nesting += 1;
        let siblings_height = std::mem::take(&mut self.usage.height);
        let parsed = crate::with_stack(|| rule(self));
        self.usage.height = self.usage.height.max(siblings_height);
        self.usage.nesting -= 1;
        parsed
    }

    /// Accounts for a node on top of all that this level has parsed. `a + b + c` grows without nesting.
    pub fn add_parent(&mut self, levels: usize) -> Result<()> {
        self.usage.height += levels;
        if self.usage.height > self.limits.height {
            bail!(TooDeepAst, "AST is too deep. Maximum: {} (max_ast_depth)", self.limits.height);
        }
        self.add_nodes(1)
    }

    pub fn add_nodes(&mut self, count: usize) -> Result<()> {
        self.usage.nodes += count;
        if self.usage.nodes > self.limits.nodes {
            bail!(TooBigAst, "AST is too big. Maximum: {} (max_ast_elements)", self.limits.nodes);
        }
        Ok(())
    }
}
