//! How the tree that is being printed looks. A formatter's own flags do not reach what is nested in it.

use std::cell::Cell;

#[derive(Clone, Copy, Default)]
pub(super) struct Style {
    /// Subqueries in expressions take several lines too.
    pub has_lines: bool,
    /// Operators are written as their functions.
    pub has_calls: bool,
}

thread_local! {
    static CURRENT: Cell<Style> = Cell::default();
}

impl Style {
    pub fn current() -> Self {
        CURRENT.get()
    }

    pub fn during<T>(self, print: impl FnOnce() -> T) -> T {
        struct Outer(Style);
        impl Drop for Outer {
            fn drop(&mut self) {
                CURRENT.set(self.0);
            }
        }
        let _outer = Outer(CURRENT.replace(self));
        print()
    }
}
