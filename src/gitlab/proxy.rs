//! Picks the proxy for an address from the environment, reading `NO_PROXY` as kubectl does.

use std::net::IpAddr;

use ipnet::IpNet;
use url::{Host, Url};

use crate::api::url::BaseUrl;

const SCHEMES: [&str; 6] = ["http", "https", "socks4", "socks4a", "socks5", "socks5h"];

/// The value of the variable `name`, or else of its lower-case spelling. An empty value counts as unset.
pub fn proxy_variable(name: &str) -> Option<String> {
    let read = |name: &str| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
    read(name).or_else(|| read(&name.to_lowercase()))
}

/// The proxy in the first of `variables` that is set, unless `NO_PROXY` exempts `target`.
/// The error never quotes the address, which may hold a password.
pub fn proxy_for(target: &Url, variables: &[&str]) -> Result<Option<Url>, String> {
    let Some((name, text)) = variables.iter().find_map(|name| Some((name, proxy_variable(name)?))) else {
        return Ok(None);
    };
    if is_exempt(target, &proxy_variable("NO_PROXY").unwrap_or_default()) {
        return Ok(None);
    }
    let proxy = parse_proxy(text.trim());
    proxy.map(Some).ok_or_else(|| format!("{name} must be an address such as http://proxy:3128 or socks5://proxy:1080"))
}

/// The variables that may name the proxy for `url`, in the order in which they count.
pub(super) fn variables_for(url: &BaseUrl) -> [&'static str; 2] {
    if url.is_https() { ["HTTPS_PROXY", "ALL_PROXY"] } else { ["HTTP_PROXY", "ALL_PROXY"] }
}

pub(super) fn is_proxied(url: &BaseUrl) -> bool {
    matches!(proxy_for(&url.to_url(), &variables_for(url)), Ok(Some(_)))
}

fn parse_proxy(text: &str) -> Option<Url> {
    let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
    // As in Go, the proxy resolves names: behind a SOCKS proxy, often nothing else can.
    let scheme = if scheme.eq_ignore_ascii_case("socks5") { "socks5h" } else { scheme };
    Url::parse(&format!("{scheme}://{rest}")).ok().filter(|url| SCHEMES.contains(&url.scheme()) && url.has_host())
}

fn is_exempt(target: &Url, no_proxy: &str) -> bool {
    no_proxy.to_lowercase().split(',').any(|entry| entry_covers(entry.trim(), target))
}

/// Whether one entry of `NO_PROXY` covers `target`. An entry that makes no sense covers nothing.
fn entry_covers(entry: &str, target: &Url) -> bool {
    if entry.is_empty() {
        return false;
    }
    if entry == "*" {
        return true;
    }
    let address = match target.host() {
        Some(Host::Ipv4(address)) => Some(IpAddr::from(address)),
        Some(Host::Ipv6(address)) => Some(IpAddr::from(address)),
        _ => None,
    };
    if let Ok(network) = entry.parse::<IpNet>() {
        return address.is_some_and(|address| network.contains(&address));
    }
    let (host, port) = split_port(entry);
    let is_same_host = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(exempt) => address == Some(exempt),
        Err(_) => target.domain().is_some_and(|domain| is_in_domain(domain, host)),
    };
    is_same_host && port.is_none_or(|port| port.parse().ok() == target.port_or_known_default())
}

/// An IPv6 address has colons of its own, so it can have a port only when it is in brackets.
fn split_port(entry: &str) -> (&str, Option<&str>) {
    match entry.rsplit_once(':') {
        Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, Some(port)),
        _ => (entry, None),
    }
}

/// `example.com` covers itself and its subdomains; `.example.com` and `*.example.com` only the subdomains.
fn is_in_domain(domain: &str, entry: &str) -> bool {
    match entry.strip_prefix("*.").or_else(|| entry.strip_prefix('.')) {
        Some(parent) => domain.ends_with(&format!(".{parent}")),
        None => domain == entry || domain.ends_with(&format!(".{entry}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_is_read_as_kubectl_reads_it() {
        for (target, no_proxy, expected) in [
            ("https://git.example.com", "", false),
            ("https://git.example.com", "*", true),
            ("https://10.1.2.3", "other, * ,", true),
            ("https://git.example.com", "EXAMPLE.com", true),
            ("https://example.com", "example.com", true),
            ("https://badexample.com", "example.com", false),
            ("https://git.example.com", ",.example.com,", true),
            ("https://example.com", ".example.com,*.example.com", false),
            ("https://git.example.com", "*.example.com:443", true),
            ("https://git.example.com:8443", "git.example.com:443", false),
            ("https://10.1.2.3:6443", "10.1.2.3:6443", true),
            ("https://10.1.2.3:6443", "10.1.2.3:443,1.2.3", false),
            ("https://10.1.2.3", "10.0.0.0/8", true),
            ("https://[fd00::1]:6443", "[fd00::1]:6443", true),
            ("https://[fd00::1]", "fd00::1", true),
            ("https://[fd00::1]", "fd00::/8", true),
            ("https://git.example.com", "not a host,<local>,:443", false),
        ] {
            assert_eq!(is_exempt(&target.parse().unwrap(), no_proxy), expected, "{target} {no_proxy}");
        }
    }

    #[test]
    fn a_proxy_needs_no_scheme_but_not_an_unknown_one() {
        let parsed = |text| parse_proxy(text).map(String::from);
        assert_eq!(parsed("proxy:3128"), Some("http://proxy:3128/".into()));
        assert_eq!(parsed("socks5://proxy:1080"), Some("socks5h://proxy:1080".into()));
        assert_eq!(parsed("ftp://proxy"), None);
    }
}
