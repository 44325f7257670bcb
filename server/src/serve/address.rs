//! The address by which peers know a node that listens on all its host's, as at `0.0.0.0`.

use std::cmp::Reverse;
use std::io;
use std::net::{IpAddr, SocketAddr};

pub fn advertised(listen: SocketAddr, join: Option<SocketAddr>) -> io::Result<SocketAddr> {
    if !listen.ip().is_unspecified() {
        return Ok(listen);
    }
    let interfaces = if_addrs::get_if_addrs()?;
    let usable =
        interfaces.iter().filter(|one| one.is_loopback() || (one.is_oper_up() && !one.is_link_local()));
    let own: Vec<_> = usable.map(|one| one.ip()).filter(|ip| ip.is_ipv4() == listen.is_ipv4()).collect();
    let ip = choose(&own, join.map(|seed| seed.ip())).ok_or(io::ErrorKind::AddrNotAvailable)?;
    tracing::info!("peers will know this node as {ip}: to choose another address, name it in --peer-listen");
    Ok(SocketAddr::new(ip, listen.port()))
}

/// The first of those that are most like the seed's. Loopback comes last.
fn choose(own: &[IpAddr], seed: Option<IpAddr>) -> Option<IpAddr> {
    let bits = |ip| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    let shared_bits = |ip| seed.map(|seed| (bits(seed) ^ bits(ip)).leading_zeros());
    own.iter().copied().min_by_key(|ip| (ip.is_loopback(), Reverse(shared_bits(*ip))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_is_the_one_on_the_seeds_network() {
        let own = ["127.0.0.1", "172.17.0.1", "10.0.3.7"].map(|ip| ip.parse().unwrap());
        assert_eq!(choose(&own, "10.0.3.200".parse().ok()), Some(own[2]));
        assert_eq!(choose(&own, None), Some(own[1]));
        assert_eq!(choose(&own[..1], None), Some(own[0]));
    }
}
