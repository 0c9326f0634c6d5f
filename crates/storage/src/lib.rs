//! Disks, the caches over them, and tables as parts and commits.
