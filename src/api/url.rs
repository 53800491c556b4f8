//! The address of an instance, in one spelling.

use std::{fmt, str::FromStr};

use url::{Host, Url};

/// Scheme, host, port and path, without a final `/` or `/api/v4`. Equal values mean the same place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BaseUrl {
    url: Url,
    text: String,
    is_exposed: bool,
}

impl BaseUrl {
    /// Whether a token sent here would cross a network unencrypted.
    pub fn exposes_token(&self) -> bool {
        self.is_exposed
    }

    pub fn is_https(&self) -> bool {
        self.text.starts_with("https:")
    }

    pub fn is_gitlab_com(&self) -> bool {
        let host = self.url.host_str().unwrap_or_default().trim_end_matches('.');
        host == "gitlab.com" || host == "www.gitlab.com"
    }

    pub fn to_url(&self) -> Url {
        self.url.clone()
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl FromStr for BaseUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("must be an address such as https://gitlab.example.com")?;
        if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
            return Err("must have no user, password, query or fragment");
        }
        let is_loopback = match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        };
        let path = url.path().trim_end_matches('/');
        let path = path.strip_suffix("/api/v4").unwrap_or(path).trim_end_matches('/');
        let text = format!("{}{path}", url.origin().ascii_serialization());
        Ok(Self {
            url: text.parse().unwrap_or_else(|_| url.clone()),
            text,
            is_exposed: url.scheme() == "http" && !is_loopback,
        })
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> BaseUrl {
        text.parse().unwrap()
    }

    #[test]
    fn spellings_of_one_address_are_equal() {
        for text in
            ["https://Example.com:443/a/git/", "https://example.com/a/git/api/v4/", "https://example.com/a/b/../git"]
        {
            assert_eq!(url(text).as_str(), "https://example.com/a/git", "{text}");
        }
    }

    #[test]
    fn look_alikes_differ_or_are_refused() {
        for text in
            ["https://example.com.evil.test", "https://example.com:8443", "http://example.com", "https://example.com/x"]
        {
            assert_ne!(url(text), url("https://example.com"), "{text}");
        }
        for text in ["https://example.com@evil.test", "https://example.com?x", "example.com", "ftp://example.com"] {
            assert!(text.parse::<BaseUrl>().is_err(), "{text}");
        }
    }

    #[test]
    fn gitlab_com_is_known_in_each_spelling() {
        for text in ["https://GitLab.com/api/v4", "https://www.gitlab.com", "https://gitlab.com.", "http://gitlab.com"]
        {
            assert!(url(text).is_gitlab_com(), "{text}");
        }
        for text in ["https://gitlab.com.example.com", "https://mygitlab.com", "https://example.com/gitlab.com"] {
            assert!(!url(text).is_gitlab_com(), "{text}");
        }
    }

    #[test]
    fn only_loopback_may_be_plain() {
        assert!(!url("http://127.0.0.2:80").exposes_token());
        assert!(!url("http://[::1]").exposes_token());
        assert!(url("http://localhost.evil.test").exposes_token());
    }
}
