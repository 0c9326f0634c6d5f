//! The keys under `cluster` that hold a list or a secret.

use hothouse_core::Result;
use hothouse_storage::Secret;

use super::Config;
use super::section::Section;

const USUAL_PORT: u16 = 9010;

pub fn read(section: &Section, config: &mut Config) -> Result<()> {
    let port = *config.cluster_port.get_or_insert(USUAL_PORT);
    // YAML repeats the key for each item of a list. XML may also put the items inside it.
    let items = |list: Section<'_>| -> Result<Vec<_>> {
        let inside = list.children();
        if inside.is_empty() { vec![list] } else { inside }.iter().map(|item| node(item, port)).collect()
    };
    let nodes = section.all("nodes").into_iter().map(items).collect::<Result<Vec<_>>>()?.concat();
    if nodes.is_empty() {
        return Err(section.error("it needs a list of `nodes`"));
    }
    (config.cluster_nodes, config.cluster_secret) = (nodes, Secret(section.required("secret")?));
    Ok(())
}

fn node(item: &Section, own_port: u16) -> Result<(String, u16)> {
    let text = item.text()?;
    let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok()),
        None => (&*text, Some(own_port)),
    };
    let is_name =
        !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    let ipv6 = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let host =
        if is_name { Some(host) } else { ipv6.filter(|host| host.parse::<std::net::Ipv6Addr>().is_ok()) };
    host.map(str::to_owned).zip(port).ok_or_else(|| item.error("a node must be like host:9010 or [::1]:9010"))
}
