//! Results of SELECT queries, kept by syntax tree.
