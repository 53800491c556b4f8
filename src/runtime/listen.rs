//! Opens the port that a flag names.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use tokio::net::TcpListener;

/// Also returns the address that was bound. `:8080` means every interface.
pub async fn listen(flag: &str, address: &str) -> Result<(TcpListener, SocketAddr), String> {
    let listener = match address.strip_prefix(':').and_then(|port| port.parse::<u16>().ok()) {
        // The first of the two that the machine has; IPv6 takes in IPv4 too.
        Some(port) => {
            TcpListener::bind(&[(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()][..]).await
        }
        None => TcpListener::bind(address).await,
    };
    let bound = listener.and_then(|listener| listener.local_addr().map(|bound| (listener, bound)));
    bound.map_err(|error| format!("cannot listen on {address} ({error}); give {flag} a free HOST:PORT"))
}
