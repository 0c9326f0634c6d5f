use std::fs;
use std::os::unix::fs::symlink;

use hothouse_core::{ErrorCode, Result};

use super::*;
use crate::{ListedFile, UserFiles};

fn rig() -> (Rig, UserFiles) {
    let rig = Rig::new(|_| {});
    let root = rig.folder.path();
    for file in [
        "user_files/a.csv",
        "user_files/d/b.csv",
        "user_files/d/e/c.csv",
        "user_files_2/x.csv",
        "secret/s.csv",
    ] {
        fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
        fs::write(root.join(file), file).unwrap();
    }
    for (target, link) in
        [("../secret/s.csv", "leak.csv"), ("../secret", "out"), ("a.csv", "link.tsv"), (".", "d/loop")]
    {
        symlink(target, root.join("user_files").join(link)).unwrap();
    }
    let files = rig.storage.user_files(&settings(""), rig.storage.events()).unwrap();
    (rig, files)
}

async fn find(files: &UserFiles, pattern: &str) -> Result<Vec<ListedFile>> {
    files.find(pattern, &settings("")).await
}

#[tokio::test]
async fn finds_what_is_inside() {
    let (rig, files) = rig();
    let absolute = format!("{}/user_files/a.csv", rig.folder.path().display());
    for (pattern, expected) in [
        ("d/../a.csv", "a.csv"),
        (&absolute, "a.csv"),
        ("link.tsv", "link.tsv"),
        ("d", "d/b.csv"),
        ("*.csv", "a.csv"),
        ("*/*.csv", "d/b.csv"),
        ("**/*.csv", "a.csv d/b.csv d/e/c.csv"),
        ("{..,d}/{b,secret/s}.csv", "d/b.csv"),
        ("none/*", ""),
    ] {
        let found = find(&files, pattern).await.unwrap();
        let names: Vec<_> = found.iter().map(|file| file.path.split_once("user_files/").unwrap().1).collect();
        assert_eq!(names.join(" "), expected, "{pattern}");
    }
    assert_eq!(find(&files, "none.csv").await.unwrap_err().code(), ErrorCode::FileDoesntExist);
}

#[tokio::test]
async fn refuses_what_is_outside_whether_it_exists_or_not() {
    let (rig, files) = rig();
    let absolute = format!("{}/secret/s.csv", rig.folder.path().display());
    for path in [
        "../secret/s.csv",
        "../none",
        "../user_files_2/x.csv",
        "../*/*",
        &absolute,
        "leak.csv",
        "out",
        "out/*",
        "out/none",
    ] {
        assert_eq!(find(&files, path).await.unwrap_err().code(), ErrorCode::DatabaseAccessDenied, "{path}");
        assert!(files.resolve(path).is_err(), "{path}");
    }
    assert_eq!(files.resolve("new/file.csv").unwrap().as_ref(), "new/file.csv");
}

#[tokio::test]
async fn a_link_swapped_in_after_the_check_is_not_followed() {
    let (rig, files) = rig();
    let (found, path) = (find(&files, "a.csv").await.unwrap(), rig.folder.path().join("user_files/a.csv"));
    fs::remove_file(&path).unwrap();
    symlink("../secret/s.csv", &path).unwrap();
    assert_eq!(found[0].object.read(0..1).await.unwrap_err().code(), ErrorCode::S3ObjectChangedDuringRead);
}

#[tokio::test]
async fn a_file_rewritten_at_once_with_the_same_size_never_keeps_its_key() {
    let (rig, files) = rig();
    let mut keys = Vec::new();
    for round in 0..10 {
        fs::write(rig.folder.path().join("user_files/a.csv"), round.to_string()).unwrap();
        let key = find(&files, "a.csv").await.unwrap()[0].object.key();
        assert!(key.is_none() || !keys.contains(&key), "round {round}");
        keys.push(key);
    }
}
