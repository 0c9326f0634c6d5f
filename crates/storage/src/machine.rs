//! What the operating system says about memory and disk space.

use std::path::Path;
use std::{fs, io};

use hothouse_core::memory::Resident;

/// The memory that this process may use: the machine's, or the least limit of its control groups.
pub(crate) fn available_memory() -> Option<u64> {
    let machine = kibibytes(&fs::read_to_string("/proc/meminfo").ok()?, "MemTotal:");
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    machine.into_iter().chain(cgroup_limit(Path::new("/sys/fs/cgroup"), &groups)).min()
}

fn cgroup_limit(root: &Path, groups: &str) -> Option<u64> {
    let files = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (base, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        Some(
            Path::new(group.trim_start_matches('/'))
                .ancestors()
                .map(move |group| base.join(group).join(file)),
        )
    });
    files.flatten().filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

/// The memory of this process that is in RAM now. `None` without `/proc`.
pub fn resident_memory() -> Option<Resident> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    Some(Resident {
        total: kibibytes(&status, "VmRSS:")?,
        mapped: kibibytes(&status, "RssFile:").unwrap_or(0),
    })
}

fn kibibytes(table: &str, label: &str) -> Option<u64> {
    let number = table.split_once(label)?.1.split_whitespace().next()?;
    number.parse::<u64>().ok()?.checked_mul(1024)
}

/// The size of the file system that holds `path`.
pub(crate) fn total_space(path: &Path) -> io::Result<u64> {
    let space = rustix::fs::statvfs(path)?;
    Ok(space.f_blocks.saturating_mul(space.f_frsize))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_group_and_its_parents_holds() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in
            [("a/b/memory.max", "max"), ("a/memory.max", "2000\n"), ("memory/c/memory.limit_in_bytes", "900")]
        {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, limit).unwrap();
        }
        assert_eq!(cgroup_limit(root.path(), "0::/a/b\n"), Some(2000));
        assert_eq!(cgroup_limit(root.path(), "3:cpu:/a\n4:memory:/c\n"), Some(900));
        assert_eq!(cgroup_limit(root.path(), "0::/\n"), None);
    }
}
