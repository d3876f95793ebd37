//! Sets of client addresses.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

/// A set of IPv4 and IPv6 networks. The default set is empty.
#[derive(Clone, Debug, Default)]
pub struct Networks(Vec<IpNet>);

impl Networks {
    pub fn any() -> Self {
        Self::of(&["0.0.0.0/0", "::/0"])
    }

    pub fn loopback() -> Self {
        Self::of(&["127.0.0.0/8", "::1/128"])
    }

    /// Loopback, RFC 1918, carrier-grade NAT, link-local and unique local addresses.
    pub fn private() -> Self {
        Self::of(&[
            "127.0.0.0/8",
            "10.0.0.0/8",
            "172.16.0.0/12",
            "192.168.0.0/16",
            "100.64.0.0/10",
            "169.254.0.0/16",
            "::1/128",
            "fe80::/10",
            "fc00::/7",
        ])
    }

    fn of(networks: &[&str]) -> Self {
        Self(networks.iter().filter_map(|network| network.parse().ok()).collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &IpNet> {
        self.0.iter()
    }

    /// Whether the set has all addresses of both families.
    pub fn is_any(&self) -> bool {
        let has_all =
            |ipv6| self.0.iter().any(|all| all.prefix_len() == 0 && all.addr().is_ipv6() == ipv6);
        has_all(false) && has_all(true)
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        // A dual-stack socket reports an IPv4 client as ::ffff:a.b.c.d.
        let address = address.to_canonical();
        self.0.iter().any(|network| network.contains(&address))
    }
}

impl FromStr for Networks {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let network = match &*text.to_ascii_lowercase() {
            "private" => return Ok(Self::private()),
            "any" => return Ok(Self::any()),
            text => text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)),
        };
        match network {
            // 10.1.2.3/8 is more often a slip than a wish to let in sixteen million hosts.
            Ok(network) if network != network.trunc() => Err(format!(
                "it has host bits set; write {} or {}",
                network.trunc(),
                network.addr()
            )),
            Ok(network) if network.addr() != network.addr().to_canonical() => {
                Err("write an IPv4 network in IPv4 form".into())
            }
            Ok(network) => Ok(Self(vec![network])),
            Err(_) => {
                Err("expected an address, a network such as 10.0.0.0/8, \"private\" or \"any\""
                    .into())
            }
        }
    }
}

impl FromIterator<Self> for Networks {
    fn from_iter<I: IntoIterator<Item = Self>>(sets: I) -> Self {
        Self(sets.into_iter().flat_map(|set| set.0).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn private_is_what_cannot_come_from_the_internet() {
        let contains = |address: &str| Networks::private().contains(address.parse().unwrap());
        for inside in [
            "127.9.9.9",
            "10.0.0.1",
            "172.31.0.1",
            "192.168.0.1",
            "100.127.0.1",
            "169.254.0.1",
            "::1",
            "fe80::1",
            "fd00::1",
            "::ffff:10.0.0.1",
        ] {
            assert!(contains(inside), "{inside}");
        }
        for outside in ["172.32.0.1", "100.128.0.1", "192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1"]
        {
            assert!(!contains(outside), "{outside}");
        }
    }
}
