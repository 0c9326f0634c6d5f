use hothouse_query_cache::EvictionPolicy;

use super::*;

/// Loads the first of these files.
fn load(files: &[(&str, &str)]) -> Result<Config> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    Config::load(Some(&folder.path().join(files[0].0)))
}

fn failure(files: &[(&str, &str)]) -> String {
    load(files).unwrap_err().message().to_owned()
}

#[test]
fn the_built_in_config_has_no_unknown_key_and_stays_on_loopback() {
    let config = Config::load(None).unwrap();
    assert_eq!(config.warnings, Vec::<String>::new());
    assert_eq!((config.tcp_port, config.http_port, config.listen_hosts.len()), (Some(9000), Some(8123), 0));
    assert_eq!(config.query_cache.eviction_policy, EvictionPolicy::Lru);
    assert!(!config.users.users["default"].networks.contains("10.0.0.1".parse().unwrap()));
}

#[test]
fn a_given_file_gets_clickhouse_defaults() {
    let config = load(&[("c.yaml", "http_port: 1")]).unwrap();
    assert_eq!((config.tcp_port, config.storage.page_cache.max_size), (None, 0));
    assert_eq!(config.query_cache, Limits::default());
    assert!(config.users.profiles.is_empty() && config.users.users.contains_key("default"));
}

#[test]
fn xml_and_yaml_say_the_same() {
    let xml = "<clickhouse><listen_host>::1</listen_host><listen_host>127.0.0.1</listen_host>\
               <page_cache_max_size> 100G </page_cache_max_size><macros><shard>007</shard></macros>\
               <query_cache><max_entries>2Ki</max_entries></query_cache></clickhouse>";
    let yaml = "clickhouse:\n  listen_host: ['::1', 127.0.0.1]\n  page_cache_max_size: 100G\n  macros: {shard: 007}\n  \
                query_cache: {max_entries: 2Ki}";
    for file in [("c.xml", xml), ("c.yml", yaml)] {
        let config = load(&[file]).unwrap();
        assert_eq!(config.listen_hosts, ["::1", "127.0.0.1"]);
        assert_eq!(
            (config.storage.page_cache.max_size, config.query_cache.max_entries),
            (100_000_000_000, 2048)
        );
        assert_eq!(config.macros["shard"], "007");
    }
}

#[test]
fn folders_merge_in_the_order_of_names() {
    let config = load(&[
        ("config.yaml", "{http_port: 1, tcp_port: 2, macros: {a: 1}, query_cache: {max_entries: 5}, users_config: u/users.xml}"),
        ("config.d/2.yaml", "{http_port: 4, macros: {'@replace': '1', b: 2}, query_cache: {max_size_in_bytes: 6}}"),
        ("config.d/1.xml", "<clickhouse><http_port>3</http_port><tcp_port remove='1'/></clickhouse>"),
        ("config.d/notes.txt", "not a config"),
        ("u/users.xml", "<clickhouse><users><a><password/></a></users></clickhouse>"),
        ("u/users.d/b.yaml", "users: {b: {no_password: ~}}"),
    ])
    .unwrap();
    assert_eq!((config.http_port, config.tcp_port), (Some(4), None));
    assert_eq!(config.macros.keys().collect::<Vec<_>>(), ["b"]);
    assert_eq!((config.query_cache.max_entries, config.query_cache.max_size_in_bytes), (5, 6));
    assert_eq!(config.users.users.keys().collect::<Vec<_>>(), ["a", "b"]);
}

#[test]
fn values_come_from_the_environment() {
    let yaml = "macros:\n  set: {'@from_env': CARGO_PKG_NAME}\n  unset: {'@from_env': HOTHOUSE_UNSET, '#text': fallback}";
    let macros = load(&[("c.yaml", yaml)]).unwrap().macros;
    assert_eq!((&*macros["set"], &*macros["unset"]), (env!("CARGO_PKG_NAME"), "fallback"));
    let xml = "<clickhouse><users><a><password from_env='HOTHOUSE_UNSET'/></a></users></clickhouse>";
    assert!(
        failure(&[("c.xml", xml)])
            .ends_with("key `users.a.password`: the environment variable HOTHOUSE_UNSET is not set")
    );
}

#[test]
fn unknown_keys_are_named() {
    let yaml = "{mark_cache_size: 1, query_cache: {max_entires: 1}, profiles: {default: {no_such_setting: 1}}, \
                storage_configuration: {disks: {d: {type: local, path: d, colour: red}}}}";
    let warnings = load(&[("c.yaml", yaml)]).unwrap().warnings;
    let keys = [
        "profiles.default.no_such_setting",
        "mark_cache_size",
        "query_cache.max_entires",
        "storage_configuration.disks.d.colour",
    ];
    assert_eq!(warnings.len(), keys.len(), "{warnings:?}");
    assert!(
        warnings.iter().zip(keys).all(|(warning, key)| warning.contains("c.yaml") && warning.contains(key)),
        "{warnings:?}"
    );
}

#[test]
fn a_broken_value_names_its_file_and_key_but_not_itself() {
    let cases = [
        ("tcp_port: 70000", "tcp_port"),
        ("page_cache_max_size: hunter2", "page_cache_max_size"),
        ("timezone: Mars/Olympus", "timezone"),
        ("query_cache: {eviction_policy: FIFO}", "query_cache.eviction_policy"),
        ("database_disk: {disk: nowhere}", "database_disk.disk"),
        ("merge_tree: {storage_policy: nothing}", "merge_tree.storage_policy"),
        ("users_config: missing.xml", "users_config"),
        ("users: {a: {password_sha256_hex: hunter2}}", "users.a.password_sha256_hex"),
        ("users: {a: {profile: default}}", "users.a"),
        ("users: {a: {password: x, profile: nothing}}", "users.a.profile"),
        ("users: {a: {password: x, networks: {ip: 10.0.0}}}", "users.a.networks.ip"),
        ("profiles: {p: {max_threads: many}}", "profiles.p.max_threads"),
    ];
    for (yaml, key) in cases {
        let message = failure(&[("config.yaml", "http_port: 1"), ("config.d/extra.yaml", yaml)]);
        assert!(
            message.contains(&format!("extra.yaml: key `{key}`")) && !message.contains("hunter2"),
            "{message}"
        );
    }
}

#[test]
fn broken_syntax_names_the_file() {
    let laughs: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    let texts = [
        "a: [1",
        "just text",
        &"a: [".repeat(200),
        &format!("a0: &a0 x\n{laughs}"),
        "<clickhouse><a></clickhouse>",
    ];
    for text in texts {
        assert!(failure(&[("c.yaml", text)]).contains("c.yaml"));
    }
}
