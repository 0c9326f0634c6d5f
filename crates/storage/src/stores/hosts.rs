//! Which hosts SQL may send the server to.

use hothouse_core::{Result, bail, err};
use regex::RegexSet;
use url::{Host, Url};

use crate::AllowedHosts;

#[derive(Clone, Debug)]
pub(crate) struct HostFilter(Option<RegexSet>);

impl HostFilter {
    pub fn new(allowed: Option<&AllowedHosts>) -> Result<Self> {
        let patterns = allowed.map(|allowed| {
            let hosts = allowed.hosts.iter().map(|host| regex::escape(&host.to_ascii_lowercase()));
            RegexSet::new(hosts.chain(allowed.host_regexps.clone()).map(|host| format!("^(?:{host})$")))
        });
        let wrong = |error| err!(CannotCompileRegexp, "In remote_url_allow_hosts: {error}");
        Ok(Self(patterns.transpose().map_err(wrong)?))
    }

    /// Without a list, only the addresses at which clouds hand out the server's identity are refused.
    pub fn check(&self, url: &Url) -> Result<()> {
        let host = url.host_str().unwrap_or_default();
        let with_port = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
        let allowed = match &self.0 {
            Some(patterns) => patterns.is_match(host) || patterns.is_match(&with_port),
            None => !url.host().is_some_and(is_metadata_service),
        };
        if !allowed {
            bail!(UnacceptableUrl, "The host {with_port} is not allowed; see remote_url_allow_hosts");
        }
        Ok(())
    }
}

fn is_metadata_service(host: Host<&str>) -> bool {
    match host {
        Host::Domain(name) => matches!(name.trim_end_matches('.'), "metadata" | "metadata.google.internal"),
        Host::Ipv4(address) => address.is_link_local(),
        Host::Ipv6(address) => {
            address.is_unicast_link_local()
                || address.segments()[..2] == [0xfd00, 0xec2]
                || address.to_ipv4_mapped().is_some_and(|address| address.is_link_local())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_admits_whole_names_only() {
        let allowed = AllowedHosts {
            hosts: vec!["127.0.0.1:9000".into()],
            host_regexps: vec![r"\w+\.localhost".into()],
        };
        let filter = HostFilter::new(Some(&allowed)).unwrap();
        let admits = |host: &str| filter.check(&format!("http://{host}").parse().unwrap()).is_ok();
        assert!(admits("127.0.0.1:9000") && admits("a.localhost:1"));
        assert!(!admits("127.0.0.1:9001") && !admits("a.b.localhost") && !admits("localhost"));
    }
}
