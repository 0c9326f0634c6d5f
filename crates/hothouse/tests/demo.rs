//! Runs the real command, in a pipe.

use std::process::Command;

#[test]
fn the_demo_measures_each_cache_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let mut demo = Command::new(env!("CARGO_BIN_EXE_hothouse"));
    demo.args(["demo", "--rows", "20000", "--latency-ms", "1"])
        .env("TMPDIR", folder.path())
        .current_dir(&folder);
    let output = demo.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.contains("with 1 ms of latency added"), "{text}");

    // After a stage's name come the time, its unit, and the store requests.
    let requests = |stage: &str| -> Vec<u64> {
        let figures = |line: &str| line.trim().strip_prefix(stage)?.split_whitespace().nth(2)?.parse().ok();
        text.lines().filter_map(figures).collect()
    };
    assert_eq!(requests("cold").iter().filter(|&&count| count > 0).count(), 4, "{text}");
    for stage in ["page cache", "columns cache", "result cache"] {
        assert_eq!(requests(stage), [0; 4], "{text}");
    }

    let counts: Vec<_> = text.lines().filter_map(|line| line.trim().split_once(" errors, ")).collect();
    let counts: Vec<(u64, _)> =
        counts.into_iter().filter_map(|(count, how)| Some((count.parse().ok()?, how))).collect();
    let before = counts[0].0;
    assert_eq!(counts, [(before, "computed"), (before, "from the result cache"), (before + 1, "computed")]);
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
